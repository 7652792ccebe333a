"""How each column of a file was understood, and on whose word."""

from typing import Literal

from app.documents.document import Document
from app.forecast.series import Quantity

Origin = Literal["file", "parameter", "default"]


class ReadAs(Document):
    """How one stored column was read. Whatever is from `default` was assumed: check it."""

    column: str
    """The name under which it is stored."""
    quantity: Quantity
    """What it holds. `power_kw` is in `columns`, and the rest in `other_columns`."""
    unit: str
    """The unit of the file's numbers. Several are set apart by commas."""
    unit_from: Origin
    """What gave the unit."""
    timezone: str
    """The zone of the stamps, or the UTC offsets that they carry."""
    timezone_from: Origin
    """What gave the zone."""
    stamps: Literal["start", "end", "instant"]
    """What a stamp marks: an edge of its interval, or the instant of a sample or meter reading."""
    stamps_from: Origin
    """What said so."""
