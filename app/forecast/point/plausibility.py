"""Warnings of forecasts that are possible, but far more likely to be a slip of unit or of scope."""

import numpy as np

from app.documents.validation import Path, dotted
from app.forecast.columns import claims
from app.forecast.point.document import LoadForecast, PvForecast
from app.forecast.point.forecasts import PointForecasts
from app.forecast.point.powers import load_powers, nominal_loads_kw, peaks_kw
from app.forecast.point.profile import CHECK_CAPACITY, row_shares
from app.forecast.series import Series
from app.grid.arrays import Floats

_IMPLAUSIBLE_LOAD_FACTOR = 20
# The share of its peak that a fleet reaches within so many days, even in a northern winter.
_LEAST_PEAK_SHARES = ((180, 0.4), (30, 0.2), (0, 0.1))


def load_size_warnings(forecasts: PointForecasts, path: Path, forecast: LoadForecast) -> list[str]:
    """Loads have no rating, so no size is a fault."""
    feeder = forecasts.feeder
    powers, _ = load_powers(feeder, forecasts.horizon, forecast, forecasts.series)
    peaks = np.nan_to_num(np.abs(powers.shapes)).max(axis=1)
    peak_kw = (peaks[powers.shape_of] * np.abs(powers.scale)).sum()
    nominal_kw = np.abs(nominal_loads_kw(feeder)).sum()
    if 0 < _IMPLAUSIBLE_LOAD_FACTOR * nominal_kw < peak_kw:
        advice = "Check that they are not in W, nor a profile in percent."
    elif forecast.series_id is not None and 0 < _IMPLAUSIBLE_LOAD_FACTOR * peak_kw < nominal_kw:
        advice = "Check that they are not in MW. One site's series needs profile_column."
    else:
        return []
    return [
        f"The peaks of {dotted(path)} add up to {peak_kw:g} kW, against {nominal_kw:g} kW on the "
        f"feeder. {advice}"
    ]


def pv_size_warnings(
    forecasts: PointForecasts, path: Path, forecast: PvForecast, suffix: str = ""
) -> list[str]:
    """Judge by the whole series, since the horizon itself may well be dull."""
    if forecast.series_id is None:
        return []
    series, peak_kw = forecasts.series[forecast.series_id], peaks_kw(forecasts.feeder)
    if forecast.profile_column is not None:
        most_kw = _highest(row_shares(series, forecast.profile_column, forecast)) * peak_kw.sum()
        advice = CHECK_CAPACITY
    elif forecast.total_column is not None:
        most_kw = _highest(series.values(forecast.total_column))
        advice = (
            "total_column is the whole feeder's power. If this is one site's, give it as "
            "profile_column, with that site's capacity_kw."
        )
    else:
        owners = claims(forecasts.feeder.inverters, series.columns, suffix)
        most_kw = sum(_highest(series.values(name)) for name in owners)
        peak_kw = peak_kw[[claimants[0] for claimants in owners.values()]]
        advice = "Check that the series is not in MW, nor in kWh per interval."
    if not 0 < most_kw < _least_peak_share(series) * peak_kw.sum():
        return []
    return [
        f"{dotted(path)} is implausibly low for this fleet, unless the whole series is dull: it "
        f"never passes {most_kw:.4g} kW, {most_kw / peak_kw.sum():.1%} of the inverters' "
        f"{peak_kw.sum():.4g} kW of peak_kw, so the risk may be understated. {advice}"
    ]


def _highest(values: Floats) -> float:
    return float(np.nanmax(values, initial=0))


def _least_peak_share(series: Series) -> float:
    days = series.intervals * series.interval_minutes / 1440
    return next(share for fewest, share in _LEAST_PEAK_SHARES if days >= fewest)
