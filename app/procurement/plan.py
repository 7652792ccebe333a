"""What is decided once for the whole horizon, before any interval is solved."""

from pydantic import Field

from app.procurement.result import Published


class Plan(Published):
    """It is stored as JSON while its job runs, so a field that is added needs a default."""

    warnings: list[str] = Field(default_factory=list)
    """What the result should say about it."""
