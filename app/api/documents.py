"""The documents that the API adds to the engine's: stored items, jobs, pages and queries."""

from datetime import UTC, datetime
from typing import Annotated, Any, Self

from fastapi import Path, Response
from pydantic import AwareDatetime, BaseModel, Field

from app.documents.document import Document
from app.forecast.series import Column, OtherQuantity, Quantity, Runs
from app.formats.series.provenance import ReadAs
from app.grid.feeder.document import Feeder
from app.grid.summary import FeederSummary
from app.procurement.result import Published, Totals
from app.store.items import Record
from app.store.tables import State

ItemId = Annotated[str, Path(alias="id", description="The id that the item was given.")]


def instant(seconds: float) -> datetime:
    return datetime.fromtimestamp(round(seconds, 3), UTC)


def json_response(document: BaseModel, status: int = 200, location: str | None = None) -> Response:
    headers = {"Location": location} if location else None
    return Response(document.model_dump_json(), status, headers, "application/json")


def joined(document: bytes, name: str, value: bytes) -> bytes:
    """Add a field that is JSON already to a JSON object, parsing neither."""
    return b'%s,"%s":%s}' % (document[:-1], name.encode(), value)


class Stored(Published):
    id: str
    """The id that the service gave it."""
    created_at: AwareDatetime
    """When it was stored, in UTC."""

    @classmethod
    def of(cls, row: Record, **more: Any) -> Self:
        return cls.model_validate({**row._mapping, "created_at": instant(row.created_s), **more})


class FeederEntry(Stored):
    """A stored feeder, without its elements."""

    name: str
    """The feeder's own name."""
    summary: FeederSummary
    """Its size, and how it stands with nothing bought."""
    warnings: list[str]
    """What was approximated, or looks odd."""


class StoredFeeder(FeederEntry):
    """A stored feeder. It never changes."""

    feeder: Feeder
    """The feeder itself, which can be edited and posted again."""


class SeriesEntry(Stored):
    """A stored series, without its values."""

    start: AwareDatetime
    """When the first interval starts, in UTC."""
    interval_minutes: int
    """Length of each interval, in minutes."""
    intervals: int
    """Number of intervals."""
    warnings: list[str]
    """What was assumed, left out or filled in."""
    read_as: list[ReadAs] = Field(default_factory=list)
    """Per column, the unit, zone and stamps that were used, and what gave them, if recorded."""


class StoredSeries(SeriesEntry):
    """A stored series. It never changes."""

    columns: dict[str, Column]
    """Per column name, the mean power in kW over each interval. Null only with `gaps=keep`."""
    other_columns: dict[OtherQuantity, dict[str, Column]] = Field(default_factory=dict)
    """Per quantity other than active power, its columns by name. Left out if there are none."""
    filled: dict[Quantity, dict[str, Runs]] = Field(default_factory=dict)
    """Per quantity and column, the gaps that were filled in, as [first row, count], if any."""


class Progress(Published):
    """How far a job has come."""

    done: int
    """Number of intervals that are solved."""
    total: int
    """Number of intervals in the horizon."""


class Job(Stored):
    """A procurement's state. It ends as `succeeded`, `failed` or `cancelled`."""

    state: State
    """`succeeded` means that there is a result; each of its intervals has a status of its own."""
    progress: Progress
    """How far it has come."""
    error: str | None
    """Why it `failed`. Null otherwise."""
    feeder_id: str
    """The feeder's id."""
    feeder_name: str
    """The feeder's own name."""
    started_at: AwareDatetime | None
    """When a worker first took it up, in UTC."""
    finished_at: AwareDatetime | None
    """When it ended, in UTC."""
    totals: Totals | None
    """The result's totals, once it has `succeeded`."""


def job_of(row: Record) -> Job:
    return Job.of(
        row,
        progress=Progress(done=row.done, total=row.total),
        started_at=row.started_s and instant(row.started_s),
        finished_at=row.finished_s and instant(row.finished_s),
    )


class Page(Published):
    next_cursor: str | None
    """Pass it as `cursor` for the next page. Null on the last."""


class FeederPage(Page):
    """A page of feeders."""

    items: list[FeederEntry]
    """Newest first."""


class SeriesPage(Page):
    """A page of series."""

    items: list[SeriesEntry]
    """Newest first."""


class JobPage(Page):
    """A page of procurements."""

    items: list[Job]
    """Newest first."""


class Paging(Document):
    cursor: Annotated[str, Field(pattern="^[0-9]{0,18}$")] | None = None
    """The `next_cursor` of the page before."""
    limit: Annotated[int, Field(ge=1, le=1000)] = 50
    """The largest number of items on the page."""
