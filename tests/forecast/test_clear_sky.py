"""The clear sky against the sun's known course, and against a rule of thumb."""

import numpy as np
import pytest

from app.forecast.clear_sky import clear_sky_profile
from app.forecast.horizon import Horizon


def day(start, site, tilt_deg=0, azimuth_deg=180):
    horizon = Horizon(start=start, interval_minutes=60, intervals=24)
    return clear_sky_profile(horizon, site, tilt_deg, azimuth_deg)


def test_a_flat_panel_at_the_equinox_follows_haurwitz():
    # Haurwitz (1945): 1098 cos z exp(-0.057 / cos z) W/m². Noon is at 12:07 on this day.
    cos_z = np.cos(np.radians(50)) * np.cos(np.radians(15 * (np.arange(7, 17) + 0.5 - 12.12)))
    profile = day("2026-03-20T00:00:00Z", (50, 0))
    assert profile[7:17] == pytest.approx(1.098 * cos_z * np.exp(-0.057 / cos_z), abs=0.05)
    assert not profile[:6].any() and not profile[19:].any()


def test_a_panel_gains_by_facing_the_sun_and_the_polar_night_is_dark():
    sydney = "2026-06-21T00:00:00+10:00", (-34, 151)
    assert day(*sydney, 30, 0).sum() > day(*sydney).sum() > day(*sydney, 30, 180).sum()
    assert day(*sydney, 60, 90).argmax() < 11 < day(*sydney, 60, 270).argmax()
    assert not day("2026-12-21T00:00:00Z", (80, 0), 30).any()
