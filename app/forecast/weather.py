"""Available power from a weather forecast and its errors, by pvlib's models.

The chain: the sun at the middle of the interval; Erbs' split of the global irradiance; Hay and
Davies' transposition; Fresnel reflection; Faiman's cell temperature; PVWatts' panels and inverter.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from app.forecast.horizon import Horizon
from app.forecast.parametric import PvModel, Sampler
from app.forecast.point.powers import in_interval
from app.forecast.scores.normal import row_blocks, standard_normals
from app.forecast.uncertainty import WeatherUncertainty
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder

# The light on each orientation is worked out at this many steps of the irradiance's error and
# interpolated, so that only the last, cheap models run on every sample. Even, so 0 is a node.
_STEPS = 512


def site_of(feeder: Feeder, weather: WeatherUncertainty) -> tuple[float, float] | None:
    """Return (latitude, longitude): the request's, or else the middle of the feeder's buses."""
    if weather.latitude is not None and weather.longitude is not None:
        return weather.latitude, weather.longitude
    places = [(bus.latitude, bus.longitude) for bus in feeder.buses]
    known = np.array([place for place in places if None not in place], dtype=float)
    if not known.size:
        return None
    # Longitudes are averaged as directions, for a feeder astride the 180th meridian.
    east = np.angle(np.exp(1j * np.radians(known[:, 1])).mean(), deg=True)
    return float(known[:, 0].mean()), float(east)


def sun_positions(site: tuple[float, float], moments: Sequence[datetime]) -> Any:
    """Return pvlib's table of the sun's zenith, azimuth and elevation in degrees."""
    import pandas as pd
    from pvlib.solarposition import get_solarposition

    times = pd.DatetimeIndex([moment.astimezone(UTC) for moment in moments])
    return get_solarposition(times, *site)


class WeatherModel:
    def __init__(
        self, feeder: Feeder, horizon: Horizon, weather: WeatherUncertainty, sampler: Sampler
    ) -> None:
        site = site_of(feeder, weather)
        assert site is not None
        self._site, self._horizon, self._weather, self._sampler = site, horizon, weather, sampler
        arrays = [inverter.array for inverter in feeder.inverters]
        self._has_array = np.array([array is not None for array in arrays], dtype=bool)
        described = [(a.dc_kw, a.tilt_deg, a.azimuth_deg) if a else (0, 0, 0) for a in arrays]
        table = np.array(described, dtype=float).reshape(-1, 3)
        self._dc_kw = table[:, :1] * (1 - weather.system_loss_percent / 100)
        self._orientations, self._facing = np.unique(table[:, 1:], axis=0, return_inverse=True)

    def at(self, k: int, forecast_kw: Floats) -> tuple[Floats, PvModel]:
        """Return the power in kW at the forecast weather, and its distribution.

        An inverter with no array stays at `forecast_kw`.
        """
        weather, truncation = self._weather, self._sampler.truncation
        others_kw = np.where(self._has_array, 0, forecast_kw)
        if weather.ghi_w_per_m2[k] == 0 or not self._has_array.any():
            return others_kw, PvModel.certain(others_kw)
        std = in_interval(weather.irradiance_relative_std, k)
        air_c, std_c = (
            in_interval(v, k) for v in (weather.air_temperature_c, weather.temperature_std_c)
        )
        steps = np.arange(-_STEPS // 2, _STEPS // 2 + 1) * (2 * truncation.bound / _STEPS)
        light, warming_c = self._on_panels(k, np.maximum(1 + std * steps, 0))
        everyone, middle = slice(None), [_STEPS // 2]
        cells_c = air_c + warming_c[self._facing]
        central_kw = self._ac_kw(light[self._facing][:, middle], cells_c[:, middle], everyone)
        central_kw = central_kw[:, 0] + others_kw
        if std == 0 and std_c == 0:
            return central_kw, PvModel.certain(central_kw)
        coldest_kw = self._ac_kw(light[self._facing], cells_c - std_c * truncation.bound, everyone)
        top_kw = coldest_kw.max(axis=1) + others_kw
        light_rise, warming_rise = (np.diff(t, append=t[:, -1:]) for t in (light, warming_c))

        def draw(generator: np.random.Generator, count: int) -> Floats:
            scores = self._sampler.scores.draw(generator, count)
            # Air temperature varies over far longer distances than a feeder spans.
            airs_c = air_c + std_c * truncation(standard_normals(generator, 1, count))
            values = np.empty((len(top_kw), count))
            for rows in row_blocks(*values.shape):
                position = truncation(scores if len(scores) == 1 else scores[rows])
                position = (position + truncation.bound) * (_STEPS / 2 / truncation.bound)
                step = position.astype(np.intp)
                share, flat = position - step, step + (_STEPS + 1) * self._facing[rows, None]
                lit = light.take(flat) + share * light_rise.take(flat)
                cell_c = warming_c.take(flat) + share * warming_rise.take(flat) + airs_c
                power_kw = self._ac_kw(lit, cell_c, rows) + others_kw[rows, None]
                np.minimum(power_kw, top_kw[rows, None], out=values[rows])
            return values

        return central_kw, PvModel(top_kw, draw)

    def _on_panels(self, k: int, factors: Floats) -> tuple[Floats, Floats]:
        """Return (orientation, factor) tables: W/m² at the cells, and their °C over the air."""
        from pvlib import iam, irradiance, temperature

        weather = self._weather
        moment = self._horizon.start_of(k) + timedelta(hours=self._horizon.hours / 2)
        sun, day = (
            sun_positions(self._site, [moment]).iloc[0],
            moment.astimezone(UTC).timetuple().tm_yday,
        )
        ghi = weather.ghi_w_per_m2[k] * factors
        if weather.dni_w_per_m2 is not None and weather.dhi_w_per_m2 is not None:
            dni, dhi = weather.dni_w_per_m2[k] * factors, weather.dhi_w_per_m2[k] * factors
        else:
            split = irradiance.erbs(ghi, sun["zenith"], day)
            dni, dhi = split["dni"], split["dhi"]
        # With the sun low, an error in the global irradiance implies an impossibly strong beam.
        in_space = irradiance.get_extra_radiation(day)
        dni = np.minimum(dni, in_space)
        geometry = (*self._orientations.T[:, :, None], sun["apparent_zenith"], sun["azimuth"])
        plane = irradiance.get_total_irradiance(
            *geometry, dni, ghi, dhi, dni_extra=in_space, albedo=weather.albedo, model="haydavies"
        )
        light = plane["poa_direct"] * iam.physical(irradiance.aoi(*geometry)) + plane["poa_diffuse"]
        wind = in_interval(weather.wind_speed_m_per_s, k)
        return light, temperature.faiman(plane["poa_global"], 0.0, wind)

    def _ac_kw(self, light_w_per_m2: Floats, cell_c: Floats, rows: slice) -> Floats:
        from pvlib import inverter, pvsystem

        coefficient = self._weather.temperature_coefficient_per_c
        efficiency, rating_kw = (
            self._weather.inverter_efficiency,
            self._sampler.rating_kw[rows, None],
        )
        dc_kw = pvsystem.pvwatts_dc(light_w_per_m2, cell_c, self._dc_kw[rows], coefficient)
        # PVWatts' efficiency curve divides by the power, and turns down far past the rating. It
        # gives nothing at the lower of these bounds, and the full rating at the upper.
        dc_kw = np.clip(dc_kw, 1e-6 * rating_kw, 2 * rating_kw / efficiency)
        ac_kw: Floats = inverter.pvwatts(dc_kw, rating_kw / efficiency, efficiency)
        return np.minimum(ac_kw, rating_kw)
