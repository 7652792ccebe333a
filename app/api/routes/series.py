"""Series: forecast files, read once and then named by their id in requests."""

from fastapi import APIRouter, Request, Response

from app.api import inputs
from app.api.access import Tenant
from app.api.documents import ItemId, Paging, SeriesEntry, SeriesPage, StoredSeries
from app.api.problems import problems
from app.api.service import Services
from app.formats.series.options import SeriesOptions
from app.formats.series.reader import read_file
from app.store import items, tables
from app.store.items import Record
from app.store.packing import pack, unpack

router = APIRouter(prefix="/v1/series", tags=["series"])
_OUTLINE = {"start", "interval_minutes", "intervals"}


@router.post(
    "",
    status_code=201,
    response_model=StoredSeries,
    responses=problems(413, 415, 422),
    openapi_extra=inputs.query_parameters(SeriesOptions)
    | inputs.file_body("The bytes of a CSV, TSV, NEM12, JSON or xlsx file."),
)
async def create_series(request: Request, service: Services, tenant: Tenant) -> Response:
    """Read a table of powers over time, and store it in kW and UTC."""
    options = inputs.read_query(request, SeriesOptions)
    body = await inputs.read_body(request, service.settings)

    def work() -> Response:
        found = read_file(body, options)
        summary = found.outline().model_dump(mode="json", include=_OUTLINE)
        summary["read_as"] = [column.model_dump() for column in found.read_as]
        warnings, document = found.warnings, found.json()
        del found
        row = items.add(
            service.database,
            tables.series,
            tenant,
            summary=summary,
            warnings=warnings,
            body=pack(document),
        )
        return _whole(row, document, 201, {"Location": f"{router.prefix}/{row.id}"})

    return await service.heavy(work)


@router.get("", responses=problems(422), openapi_extra=inputs.query_parameters(Paging))
def list_series(request: Request, service: Services, tenant: Tenant) -> SeriesPage:
    """List the series, newest first."""
    paging = inputs.read_query(request, Paging)
    query = items.brief(tables.series)
    rows, cursor = items.page(
        service.database, tables.series, tenant, query, paging.cursor, paging.limit
    )
    entries = [SeriesEntry.of(row, **row.summary) for row in rows]
    return SeriesPage(items=entries, next_cursor=cursor)


@router.get("/{id}", response_model=StoredSeries, responses=problems(404))
async def get_series(series_id: ItemId, service: Services, tenant: Tenant) -> Response:
    """Return a series with its values."""

    def work() -> Response:
        row = items.find(service.database, tables.series, tenant, series_id)
        return _whole(row, unpack(row.body))

    return await service.heavy(work)


@router.delete("/{id}", status_code=204, responses=problems(404, 409))
def delete_series(series_id: ItemId, service: Services, tenant: Tenant) -> None:
    """Delete a series that no procurement uses."""
    items.remove(service.database, tables.series, tenant, series_id)


def _whole(
    row: Record, document: bytes, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    """Return a `StoredSeries`, without parsing its millions of values."""
    entry = SeriesEntry.of(row, **row.summary).model_dump_json(exclude=_OUTLINE).encode()
    body = b"".join([entry[:-1], b",", memoryview(document)[1:]])
    return Response(body, status, headers, "application/json")
