"""An offer to move a load's power away from its own schedule."""

from pydantic import Field

from app.documents.document import Document, Flag, NonNegative


class StorageOffer(Document):
    """The terms on which a load with `storage` is scheduled. Its forecast is its own schedule."""

    price: NonNegative
    """Per kWh by which its power differs from its own schedule, either way."""
    initial_kwh: NonNegative
    """The energy that it holds when the horizon starts, in kWh."""
    min_kwh: NonNegative | None = None
    """The least that it must hold at any time, in kWh. Default: its `storage.min_kwh`."""
    final_kwh: NonNegative | None = None
    """The least kWh after its last available interval. Default: what its own schedule leaves."""
    available: list[Flag] | None = Field(default=None, min_length=1)
    """Per interval, whether it is there to be scheduled. If not, it keeps to its own schedule."""
