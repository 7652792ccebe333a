"""Check the Gaussian, quantile and weather kinds of uncertainty."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from app.documents.wording import listed
from app.forecast.horizon import Horizon
from app.forecast.point.checks import check_pv, report_uncovered
from app.forecast.point.powers import pv_powers
from app.forecast.review import MOST_VALUES, ROUNDING, Review, numbers
from app.forecast.scores.correlation import spatial_scores
from app.forecast.scores.distances import on_earth_m, on_plan_m
from app.forecast.uncertainty import ParametricUncertainty, QuantileUncertainty, WeatherUncertainty
from app.forecast.weather import site_of, sun_positions
from app.grid.feeder.document import Feeder

_HERE = "uncertainty"
_DAYLIGHT_W_PER_M2 = 50  # far above any twilight
_SUN_YEARS = range(1900, 2200)
_MOST_INVERTERS_TO_FACTOR = 1500  # for a warning, while a client waits for its answer


def check_parametric(review: Review, uncertainty: ParametricUncertainty) -> None:
    """Check what the three kinds share."""
    for name, value in uncertainty:
        if name != "quantiles":
            review.check_length((_HERE, name), value)
    if uncertainty.correlation is not None and uncertainty.correlation_length_m is not None:
        review.fault(
            (_HERE, "correlation"),
            "uncertainty has both correlation and correlation_length_m. Give one of them.",
        )
    review.check_size((_HERE, "samples"), uncertainty.samples or 0, "samples")
    if uncertainty.correlation_length_m and len(review.devices("inverter")) ** 2 > MOST_VALUES:
        review.fault(
            (_HERE, "correlation_length_m"),
            f"A correlation length serves up to {MOST_VALUES**0.5:.0f} inverters. Give a constant "
            "correlation.",
        )


def correlation_warnings(feeder: Feeder, length_m: float) -> list[str]:
    """Say where the correlation cannot be exp(−distance / length) as the crow flies."""
    hosts = {inverter.bus for inverter in feeder.inverters}
    buses = [bus for bus in feeder.buses if bus.id in hosts]
    if all(map(on_plan_m, buses)) or all(map(on_earth_m, buses)):
        return []
    if len(feeder.inverters) > _MOST_INVERTERS_TO_FACTOR:
        return [
            "Some inverters' buses have no position, so distances run along the lines. Islands are "
            "then independent, and correlations around rings may be adjusted."
        ]
    scores, warnings = spatial_scores(feeder, length_m), []
    if scores.unrelated:
        warnings.append(
            "Inverters on separate islands have no distance between them, so their errors are "
            "taken as independent. Give their buses positions, or use a constant correlation."
        )
    if scores.largest_change > 0.001:
        warnings.append(
            "The distances along the lines give correlations that cannot all hold at once, so they "
            f"were changed by up to {scores.largest_change:.3f}. Give every bus a position."
        )
    return warnings


def check_quantiles(
    review: Review, uncertainty: QuantileUncertainty, unforecast: list[str]
) -> None:
    """Check the levels. `unforecast` are the inverters that `pv_forecast` leaves out."""
    if len(unforecast) < len(review.devices("inverter")):
        _warn_of_two_forecasts(review, "quantiles")
    seen: set[float] = set()
    for index, quantile in enumerate(uncertainty.quantiles or ()):
        if quantile is None:
            continue
        path = (_HERE, "quantiles", index)
        report_uncovered(
            review, path, check_pv(review, path, quantile, quantile.column_suffix or "")
        )
        if quantile.level is not None:
            score = round(float(ndtri(quantile.level)), 9)
            if score in seen:
                review.fault((*path, "level"), f"The level {quantile.level:g} is given twice.")
            seen.add(score)
    if review.feeder is not None and review.horizon is not None:
        _check_crossing(review, review.feeder, review.horizon, uncertainty)


def _check_crossing(
    review: Review, feeder: Feeder, horizon: Horizon, uncertainty: QuantileUncertainty
) -> None:
    levels = sorted(
        (q.level, index, pv_powers(feeder, horizon, q, review.series, q.column_suffix))
        for index, q in enumerate(uncertainty.quantiles or ())
        if review.sound(_HERE, "quantiles", index)
    )
    for (low, _, lower), (high, index, upper) in pairwise(levels):
        crossings = [
            (at, int(np.argmax(crossed)))
            for at in range(len(feeder.inverters))
            if (crossed := lower.of(at) > upper.of(at) * ROUNDING).any()
        ]
        if crossings:
            at, k = crossings[0]
            review.fault(
                (_HERE, "quantiles", index),
                f"The quantiles cross for inverter "
                f"{listed([feeder.inverters[at].id for at, _ in crossings])}: in interval {k} the "
                f"first has {lower.of(at)[k]:g} kW at level {low:g} but {upper.of(at)[k]:g} kW at "
                f"level {high:g}. A level is the probability of staying below; if P90 is exceeded "
                "90% of the time, its level is 0.1.",
            )


def _warn_of_two_forecasts(review: Review, source: str) -> None:
    review.warnings.append(
        f"pv_forecast is the point forecast, but the samples come from the {source} alone and are "
        "not centred on it. Leave pv_forecast out to have the two agree."
    )


def check_weather(review: Review, weather: WeatherUncertainty, unforecast: list[str]) -> None:
    """Check the weather. `unforecast` are the inverters that `pv_forecast` leaves out."""
    for pair in (("latitude", "longitude"), ("dni_w_per_m2", "dhi_w_per_m2")):
        for given, missing in (pair, pair[::-1]):
            absent = getattr(weather, missing) is None and review.was_read(_HERE, missing)
            if absent and getattr(weather, given) is not None:
                review.fault((_HERE, missing), f"uncertainty has {given} but no {missing}.")
    if (feeder := review.feeder) is None:
        return
    _check_arrays(review, feeder, set(unforecast))
    if not (review.sound(_HERE, "latitude") and review.sound(_HERE, "longitude")):
        return
    if (site := site_of(feeder, weather)) is None:
        review.fault(
            (_HERE, "latitude"),
            "The sun's position needs latitude and longitude, here or on the feeder's buses.",
        )
    elif review.horizon is not None:
        _check_sun(review, review.horizon, site, weather)
    modelled = {inverter.id for inverter in feeder.inverters if inverter.array}
    if modelled - set(unforecast):
        _warn_of_two_forecasts(review, "weather")


def _check_arrays(review: Review, feeder: Feeder, unforecast: set[str]) -> None:
    bare = [inverter.id for inverter in feeder.inverters if inverter.array is None]
    if lacking := [name for name in bare if name in unforecast]:
        review.fault(
            (_HERE,),
            f"Weather cannot be turned into power for inverter {listed(lacking, 50)}. Give each "
            "an array (dc_kw, tilt_deg, azimuth_deg) on the feeder, or a pv_forecast.",
        )
    elif bare and len(bare) == len(feeder.inverters):
        review.fault(
            (_HERE,),
            "No inverter has an array (dc_kw, tilt_deg, azimuth_deg) on the feeder, so the weather "
            "bears on none. Add them, or choose another kind of uncertainty.",
        )
    elif bare:
        review.warnings.append(
            f"Inverters with no array stay at their forecast in all weather: {listed(bare)}."
        )


def _check_sun(
    review: Review, horizon: Horizon, site: tuple[float, float], weather: WeatherUncertainty
) -> None:
    if any(horizon.start_of(k).year not in _SUN_YEARS for k in (0, horizon.intervals)):
        review.fault(("horizon", "start"), "Weather needs a horizon within the years 1900 to 2199.")
        return
    if horizon.interval_minutes > 60:
        review.warnings.append(
            "The sun is placed at the middle of each interval, which is coarse for intervals of "
            "over an hour."
        )
    if not review.sound(_HERE, "ghi_w_per_m2"):
        return
    bright = np.flatnonzero(numbers(weather.ghi_w_per_m2) > _DAYLIGHT_W_PER_M2).tolist()
    if not bright:
        return
    looks = [timedelta(hours=horizon.hours * part) for part in (0, 0.25, 0.5, 0.75, 1)]
    sun = sun_positions(site, [horizon.start_of(k) + look for k in bright for look in looks])
    highest_deg = sun["apparent_elevation"].to_numpy().reshape(-1, len(looks)).max(axis=1)
    if dark := [k for k, degrees in zip(bright, highest_deg, strict=True) if degrees < -1]:
        review.fault(
            (_HERE, "ghi_w_per_m2", dark[0]),
            f"There is daylight in interval {listed(dark)}, when the sun is down at latitude "
            f"{site[0]:g}, longitude {site[1]:g}. Check the offset of horizon.start, and that "
            "longitudes to the west are negative.",
        )
