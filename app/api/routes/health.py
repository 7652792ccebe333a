"""What orchestrators and Prometheus ask. None of it needs a key, or says anything of a tenant."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from app.api.problems import ProblemError, problems
from app.api.service import Service, Services
from app.procurement.published import Published
from app.store.database import UNAVAILABLE
from app.store.schema import schema_revision
from app.store.tables import SCHEMA_REVISION

router = APIRouter(tags=["operations"])


class Health(Published):
    """The answer of a probe that passes."""

    status: Literal["ok"]
    """Always `ok`."""


@router.get("/healthz")
async def check_health() -> Health:
    """Answer as long as the process is alive."""
    return Health(status="ok")


@router.get("/readyz", responses=problems(503))
def check_readiness(service: Services) -> Health:
    """Check the database, its schema version and the broker."""
    if faults := [fault for fault in (_database(service), service.dispatcher.fault()) if fault]:
        raise ProblemError(503, " ".join(faults), headers={"Retry-After": "2"})
    return Health(status="ok")


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request) -> Response:
    """Return the metrics in Prometheus's text format."""
    exposition = request.app.state.metrics.exposition()
    return Response(exposition, media_type="text/plain; version=0.0.4")


def _database(service: Service) -> str | None:
    try:
        revision = schema_revision(service.database)
    except UNAVAILABLE:
        return "The database does not answer."
    if revision == SCHEMA_REVISION:
        return None
    return (
        f"The database's schema is {revision or 'missing'}, and this version needs "
        f"{SCHEMA_REVISION}: run `voltreserve migrate`."
    )
