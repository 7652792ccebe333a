"""Turn a request's forecasts and uncertainty into what the dispatch needs of each interval."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from app.forecast.horizon import Horizon
from app.forecast.outcomes import History, scenario_samples
from app.forecast.parametric import PvModel, Sampler
from app.forecast.point.document import LoadForecast, PvForecast
from app.forecast.point.powers import in_interval, load_powers, pv_powers, ratings_kw
from app.forecast.quantiles import QuantileModel
from app.forecast.samples import Outlook
from app.forecast.series import Series
from app.forecast.uncertainty import (
    GaussianUncertainty,
    HistoryUncertainty,
    NoUncertainty,
    QuantileUncertainty,
    ScenarioUncertainty,
    Uncertainty,
    WeatherUncertainty,
)
from app.forecast.weather import WeatherModel
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder

# From an interval's number and its point forecast to its whole outlook.
Spreader = Callable[[int, Outlook], Outlook]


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
        self._feeder, self._horizon, self._series = feeder, horizon, series
        self._rating_kw = ratings_kw(feeder)
        self._pv = pv_powers(feeder, horizon, pv_forecast, series)
        self._load_kw, self._load_kvar = load_powers(feeder, horizon, load_forecast, series)
        self._spread = self._spreader(uncertainty)

    def outlook(self, k: int) -> Outlook:
        """Return interval `k` (from 0). Nothing is drawn until `spread.draw` is called."""
        # The checks let a forecast pass its rating by a rounding error.
        pv_kw = np.minimum(self._pv.at(k), self._rating_kw)
        return self._spread(k, Outlook(pv_kw, self._load_kw.at(k), self._load_kvar.at(k)))

    def _spreader(self, uncertainty: Uncertainty) -> Spreader:
        if isinstance(uncertainty, NoUncertainty):
            return lambda _, forecast: forecast
        if isinstance(uncertainty, ScenarioUncertainty):
            return lambda k, forecast: replace(
                forecast,
                spread=scenario_samples(self._feeder, uncertainty, k, forecast),
                seed=uncertainty.seed,
            )
        if isinstance(uncertainty, HistoryUncertainty):
            history = History(self._feeder, self._horizon, uncertainty, self._series)
            return lambda k, forecast: replace(
                forecast, spread=history.samples(k, forecast), seed=uncertainty.seed
            )
        return self._parametric(uncertainty)

    def _parametric(
        self, uncertainty: GaussianUncertainty | QuantileUncertainty | WeatherUncertainty
    ) -> Spreader:
        sampler = Sampler(self._feeder, uncertainty)
        model = self._pv_model(uncertainty, sampler)

        def spread(k: int, forecast: Outlook) -> Outlook:
            central_kw, pv = model(k, forecast.pv_kw)
            return replace(
                forecast,
                pv_kw=np.where(self._pv.given, forecast.pv_kw, central_kw),
                spread=sampler.distribution(k, forecast, pv),
                seed=uncertainty.seed,
            )

        return spread

    def _pv_model(
        self,
        uncertainty: GaussianUncertainty | QuantileUncertainty | WeatherUncertainty,
        sampler: Sampler,
    ) -> Callable[[int, Floats], tuple[Floats, PvModel]]:
        """Return a function of (k, forecast) to a stand-in for the forecast, and a distribution."""
        if isinstance(uncertainty, GaussianUncertainty):
            return lambda k, kw: (
                kw,
                sampler.gaussian(kw, in_interval(uncertainty.relative_std, k)),
            )
        if isinstance(uncertainty, WeatherUncertainty):
            return WeatherModel(self._feeder, self._horizon, uncertainty, sampler).at
        quantiles = QuantileModel(self._feeder, self._horizon, uncertainty, self._series, sampler)
        return lambda k, _: quantiles.at(k)
