"""No uncertainty but, if it is given, the source's."""

from typing import Literal

from app.forecast.point.forecasts import PointForecasts
from app.forecast.uncertainty.kind import Kind, Spreader, example


class NoUncertainty(Kind):
    """The sun and the loads are taken as certain."""

    model_config = example(kind="none")

    kind: Literal["none"]
    """The kind of uncertainty."""

    @property
    def uncertain(self) -> bool:
        return self.source_uncertain

    def spreader(self, forecasts: PointForecasts) -> Spreader:
        return lambda _, forecast: forecast
