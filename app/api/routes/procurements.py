"""Procurements as jobs: submit, watch, list, cancel, delete."""

from functools import partial
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Header, Request, Response
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from app.api import inputs
from app.api.access import Tenant
from app.api.documents import ItemId, Job, JobPage, Paging, job_of, json_response
from app.api.problems import problems
from app.api.service import Services
from app.api.submission import submit
from app.documents.document import Document
from app.procurement.request import ProcurementRequest
from app.store import items, procurements, tables
from app.store.packing import unpack
from app.store.tables import UNFINISHED, State

LONGEST_WAIT_S = 60.0

router = APIRouter(prefix="/v1/procurements", tags=["procurements"])
IdempotencyKey = Annotated[
    str | SkipJsonSchema[None],
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any text of yours. Repeating it with the same body returns the same job.",
    ),
]


class JobFilter(Paging):
    state: State | None = None
    """Only the procurements in this state."""
    feeder_id: str | None = None
    """Only the procurements on this feeder."""


class Waiting(Document):
    wait: Annotated[float, Field(ge=0)] = 0
    """Seconds for which to hold the answer unless the job ends. More than 60 counts as 60."""


@router.post(
    "",
    status_code=202,
    response_model=Job,
    responses=problems(404, 413, 415, 422, 429),
    openapi_extra=inputs.json_body(ProcurementRequest),
)
async def create_procurement(
    request: Request, service: Services, tenant: Tenant, key: IdempotencyKey = None
) -> Response:
    """Check a request and queue it. `Location` is the job to poll."""
    body = await inputs.read_body(request, service.settings)
    job = await service.heavy(partial(submit, service, tenant, body, key))
    if service.doorbell is not None:
        service.doorbell.ring()
    request.state.job_id = job.id
    return json_response(job_of(job), 202, f"{router.prefix}/{job.id}")


@router.get("", responses=problems(422), openapi_extra=inputs.query_parameters(JobFilter))
def list_procurements(request: Request, service: Services, tenant: Tenant) -> JobPage:
    """List the procurements, newest first."""
    wanted = inputs.read_query(request, JobFilter)
    query = procurements.matching(wanted.state, wanted.feeder_id)
    rows, cursor = items.page(
        service.database, tables.procurements, tenant, query, wanted.cursor, wanted.limit
    )
    return JobPage(items=[job_of(row) for row in rows], next_cursor=cursor)


@router.get("/{id}", responses=problems(404, 422), openapi_extra=inputs.query_parameters(Waiting))
async def get_procurement(
    job_id: ItemId, request: Request, service: Services, tenant: Tenant
) -> Job:
    """Return the job: at once, or with `wait` as soon as it ends."""
    wait_s = min(inputs.read_query(request, Waiting).wait, LONGEST_WAIT_S)
    look = partial(procurements.find, service.database, tenant, job_id)
    job = await to_thread.run_sync(look)
    if wait_s and job.state in UNFINISHED:
        await service.waiters.until_ended(job_id, wait_s)
        job = await to_thread.run_sync(look)
    return job_of(job)


@router.post("/{id}/cancel", responses=problems(404))
def cancel_procurement(job_id: ItemId, service: Services, tenant: Tenant) -> Job:
    """Stop the work on a job. One that has ended stays as it is."""
    return job_of(procurements.cancel(service.database, tenant, job_id))


@router.delete("/{id}", status_code=204, responses=problems(404))
def delete_procurement(job_id: ItemId, service: Services, tenant: Tenant) -> None:
    """Delete a procurement with its result, stopping it if it is unfinished."""
    items.remove(service.database, tables.procurements, tenant, job_id)


@router.get("/{id}/request", response_model=ProcurementRequest, responses=problems(404))
def get_request(job_id: ItemId, service: Services, tenant: Tenant) -> Response:
    """Return the request with every default filled in. Posting it gives the same result."""
    procurements.find(service.database, tenant, job_id)
    body = procurements.document(service.database, job_id, "request").request
    return Response(unpack(body), media_type="application/json")
