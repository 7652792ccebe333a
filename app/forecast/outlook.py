"""Turn a request's forecasts and uncertainty into what the dispatch needs of each interval."""

from collections.abc import Mapping

from app.forecast.horizon import Horizon
from app.forecast.point.document import LoadForecast, PvForecast
from app.forecast.point.forecasts import PointForecasts
from app.forecast.samples import Outlook
from app.forecast.series import Series
from app.forecast.uncertainty.union import Uncertainty
from app.grid.feeder.document import Feeder


class Forecaster:
    """The outlooks of a request that has passed its checks. Keep it between intervals."""

    def __init__(
        self,
        feeder: Feeder,
        horizon: Horizon,
        pv_forecast: PvForecast,
        load_forecast: LoadForecast,
        uncertainty: Uncertainty,
        series: Mapping[str, Series],
    ) -> None:
        self._forecasts = PointForecasts(feeder, horizon, pv_forecast, load_forecast, series)
        self._spread = uncertainty.spreader(self._forecasts)

    def outlook(self, k: int) -> Outlook:
        """Return interval `k` (from 0). Nothing is drawn until `spread.draw` is called."""
        return self._spread(k, self._forecasts.at(k))
