"""The ratings of a load that stores energy."""

from typing import Annotated

from pydantic import Field

from app.documents.document import Document, NonNegative, Rating

Efficiency = Annotated[float, Field(strict=True, ge=0.01, le=1)]


class Storage(Document):
    """A battery, a vehicle or a water heater. Without an offer it is a load like any other."""

    capacity_kwh: Rating
    """The most energy that it holds, in kWh."""
    min_kwh: NonNegative = 0.0
    """The least energy that it keeps, in kWh."""
    max_charge_kw: NonNegative
    """The most that it draws, in kW."""
    max_discharge_kw: NonNegative
    """The most that it feeds in, in kW. It is 0 for a water heater and for most vehicles."""
    charge_efficiency: Efficiency = 1.0
    """The share (0 to 1) of what it draws that is stored."""
    discharge_efficiency: Efficiency = 1.0
    """The share (0 to 1) of what leaves the store that is fed in."""
