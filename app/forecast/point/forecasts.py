"""All of a request's point forecasts, interval by interval."""

from collections.abc import Mapping

import numpy as np

from app.forecast.horizon import Horizon
from app.forecast.point.document import LoadForecast, PvForecast
from app.forecast.point.powers import load_powers, pv_powers, ratings_kw
from app.forecast.point.source import SourceForecast, source_voltages_pu
from app.forecast.samples import Outlook
from app.forecast.series import Series
from app.grid.feeder.document import Feeder


class PointForecasts:
    """The forecasts must have passed their checks."""

    def __init__(
        self,
        feeder: Feeder,
        horizon: Horizon,
        pv_forecast: PvForecast,
        load_forecast: LoadForecast,
        source_forecast: SourceForecast,
        series: Mapping[str, Series],
    ) -> None:
        self.feeder, self.horizon, self.series = feeder, horizon, series
        self.pv = pv_powers(feeder, horizon, pv_forecast, series)
        self.rating_kw = ratings_kw(feeder)
        self.load_kw, self.load_kvar = load_powers(feeder, horizon, load_forecast, series)
        self.source = source_voltages_pu(feeder, horizon, source_forecast, series)

    def at(self, k: int) -> Outlook:
        """Return interval `k` (from 0), as if it were certain."""
        # The checks let a forecast pass its rating by a rounding error.
        pv_kw = np.minimum(self.pv.at(k), self.rating_kw)
        return Outlook(pv_kw, self.load_kw.at(k), self.load_kvar.at(k), self.source.at(k))
