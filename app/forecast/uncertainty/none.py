"""No uncertainty."""

from typing import ClassVar, Literal

from app.forecast.point.forecasts import PointForecasts
from app.forecast.uncertainty.kind import Kind, Spreader, example


class NoUncertainty(Kind):
    """The forecast is taken as certain."""

    model_config = example(kind="none")

    kind: Literal["none"]
    """The kind of uncertainty."""

    uncertain: ClassVar[bool] = False

    def spreader(self, forecasts: PointForecasts) -> Spreader:
        return lambda _, forecast: forecast
