"""The sun on a tilted panel under a clear sky, for a planner who has no forecast."""

from datetime import timedelta

import numpy as np

from app.forecast.horizon import Horizon
from app.forecast.uncertainty.weather import sun_positions
from app.grid.arrays import Floats

FULL_SUN_W_PER_M2 = 1000
_LOOKS_PER_INTERVAL = 6


def clear_sky_profile(
    horizon: Horizon, site: tuple[float, float], tilt_deg: float, azimuth_deg: float
) -> Floats:
    """Return each interval's mean irradiance on the panel, as a share of full sun up to 1.

    The sky is Ineichen's simplified Solis model at sea level, transposed as by Hay and Davies.
    """
    from pvlib import clearsky, irradiance

    step = timedelta(minutes=horizon.interval_minutes) / _LOOKS_PER_INTERVAL
    looks = range(horizon.intervals * _LOOKS_PER_INTERVAL)
    sun = sun_positions(site, [horizon.start + (n + 0.5) * step for n in looks])
    in_space = irradiance.get_extra_radiation(sun.index)
    sky = clearsky.simplified_solis(sun["apparent_elevation"], dni_extra=in_space)
    plane = irradiance.get_total_irradiance(
        tilt_deg,
        azimuth_deg,
        sun["apparent_zenith"],
        sun["azimuth"],
        *(sky[part] for part in ("dni", "ghi", "dhi")),
        dni_extra=in_space,
        model="haydavies",
    )
    lit = np.where(sun["apparent_elevation"] > 0, plane["poa_global"] / FULL_SUN_W_PER_M2, 0)
    return np.asarray(np.clip(lit, 0, 1).reshape(horizon.intervals, -1).mean(axis=1))
