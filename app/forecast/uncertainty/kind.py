"""What every kind of uncertainty offers: its checks, and the spread that it gives a forecast."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import ConfigDict

from app.documents.document import (
    Document,
)
from app.forecast.point.forecasts import PointForecasts
from app.forecast.review import Review
from app.forecast.samples import Outlook
from app.grid.feeder.document import Feeder

HERE = "uncertainty"
# From an interval's number and its point forecast to its whole outlook.
Spreader = Callable[[int, Outlook], Outlook]


@dataclass(frozen=True)
class Context:
    """What the rest of the request means for the checks of its uncertainty."""

    unforecast: list[str]  # the inverters that `pv_forecast` leaves out
    outcomes_needed: int  # in each interval, where the user's own outcomes are all there is
    forecasts: PointForecasts | None  # if they are sound


class Kind(Document):
    """The document of one kind of uncertainty."""

    # Whether it gives a PV forecast of its own, so that `pv_forecast` may be left out.
    stands_in_for_forecast: ClassVar[bool] = False
    # Whether it yields any number of fresh samples.
    draws_samples: ClassVar[bool] = False
    # Whether it leaves any doubt about the forecast.
    uncertain: ClassVar[bool] = True

    def check(self, review: Review, context: Context) -> None:
        """Report faults and warnings. Any field may be None, for not having been read."""

    def complete(self, feeder: Feeder) -> None:
        """Fill in the defaults that depend on the feeder, once the checks have passed."""

    def warnings(self, forecasts: PointForecasts) -> list[str]:
        """Return the warnings that can be worked out only for a sound request."""
        return []

    @abstractmethod
    def spreader(self, forecasts: PointForecasts) -> Spreader:
        """Do the work that all intervals share."""


def example(**fields: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [fields]})


def too_few(needed: int) -> str:
    """Say why the user's own outcomes do not suffice."""
    return (
        f"The guarantee needs at least {needed}, to steer the search and then certify it. Give "
        "more, ask for a higher probability or a lower confidence, or use risk kind cvar."
    )
