"""A table of powers over time, as it is stored once a file has been read."""

from pydantic import AwareDatetime

from app.documents.document import Document


class Series(Document):
    """Mean powers over consecutive intervals of one length."""

    start: AwareDatetime
    """When the first interval starts, in UTC."""
    interval_minutes: int
    """Length of each interval, in minutes."""
    intervals: int
    """Number of intervals."""
    columns: dict[str, list[float]]
    """Per column name, the mean power in kW over each interval."""
