"""Each inverter's metered output over a procurement's intervals."""

from datetime import timedelta

import numpy as np

from app.forecast.columns import claims
from app.forecast.horizon import Horizon
from app.forecast.series import Quantity, Series
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder


def overlaps(series: Series, horizon: Horizon) -> bool:
    ends = series.start_of(series.intervals), horizon.start_of(horizon.intervals)
    return max(series.start, horizon.start) < min(ends)


def fits(series: Series, horizon: Horizon) -> bool:
    """Whether each of the horizon's intervals is a whole number of the series' rows."""
    offset = (horizon.start - series.start) % timedelta(minutes=series.interval_minutes)
    return not offset and horizon.interval_minutes % series.interval_minutes == 0


class Readings:
    """(inverter, interval) means. NaN unless the meter gave a value for every part of it."""

    def __init__(self, feeder: Feeder, horizon: Horizon, series: Series) -> None:
        self._feeder, self._horizon, self._series = feeder, horizon, series
        self.kw, self.kvar = self._means("power_kw"), self._means("reactive_kvar")

    def _means(self, quantity: Quantity) -> Floats:
        series, horizon, inverters = self._series, self._horizon, self._feeder.inverters
        first = (horizon.start - series.start) // timedelta(minutes=series.interval_minutes)
        run = horizon.interval_minutes // series.interval_minutes
        rows = first + np.arange(horizon.intervals * run).reshape(-1, run)
        held = (rows >= 0) & (rows < series.intervals)
        means = np.full((len(inverters), horizon.intervals), np.nan)
        for name, owners in claims(inverters, series.columns_of(quantity)).items():
            values = series.measured(name, quantity).take(rows, mode="clip")
            means[owners[0]] = np.where(held, values, np.nan).mean(axis=1)
        return means
