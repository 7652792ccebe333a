"""The kinds of uncertainty that a request may have."""

from typing import Annotated, TypeAlias

from pydantic import Field

from app.forecast.uncertainty import (
    error_history,
    forecast_history,
    gaussian,
    none,
    quantiles,
    scenarios,
    weather,
)

Uncertainty: TypeAlias = Annotated[
    none.NoUncertainty
    | gaussian.GaussianUncertainty
    | scenarios.ScenarioUncertainty
    | quantiles.QuantileUncertainty
    | error_history.HistoryUncertainty
    | weather.WeatherUncertainty
    | forecast_history.ForecastHistoryUncertainty,
    Field(discriminator="kind"),
]
