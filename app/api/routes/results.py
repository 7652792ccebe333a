"""What a procurement that has succeeded can be read as."""

from typing import Annotated

from fastapi import APIRouter, Path, Response
from fastapi.responses import HTMLResponse, StreamingResponse

from app.api.access import Tenant, Viewer
from app.api.documents import ItemId, json_response
from app.api.outcomes import inputs_of, outcome, result_json, succeeded_job
from app.api.problems import ProblemError, problems
from app.api.service import Services
from app.dispatch.publish.detail import Inspector
from app.formats.exports.awards import awards_csv
from app.procurement.result import IntervalDetail, IntervalResult, Result
from app.report.page import CONTENT_SECURITY_POLICY, render_report
from app.store import procurements
from app.store.packing import unpack

router = APIRouter(prefix="/v1/procurements/{id}", tags=["results"], responses=problems(404, 409))


class CsvResponse(Response):
    media_type = "text/csv"


@router.get("/result", response_model=Result)
def get_result(job_id: ItemId, service: Services, tenant: Tenant) -> Response:
    """Return the whole result."""
    succeeded_job(service.database, tenant, job_id)
    return StreamingResponse(result_json(service.database, job_id), media_type="application/json")


@router.get("/intervals/{k}", response_model=IntervalDetail, responses=problems(422))
async def get_interval(
    job_id: ItemId,
    k: Annotated[int, Path(description="The interval's number, from 0.")],
    service: Services,
    tenant: Tenant,
) -> Response:
    """Return one interval, with every bus's voltage and every branch's loading."""

    def work() -> Response:
        job = succeeded_job(service.database, tenant, job_id)
        if not 0 <= k < job.total:
            raise ProblemError(404, f"This procurement has the intervals 0 to {job.total - 1}.")
        (body,) = procurements.packed_intervals(service.database, job_id, k)
        given = inputs_of(service.database, job_id)
        inspector = Inspector(given.feeder, given.request, given.series)
        return json_response(inspector.detail(k, IntervalResult.model_validate_json(unpack(body))))

    return await service.heavy(work)


@router.get("/awards.csv", response_class=CsvResponse)
async def get_awards_csv(job_id: ItemId, service: Services, tenant: Tenant) -> Response:
    """Return the awards for a spreadsheet, one a row."""

    def work() -> Response:
        given, result = outcome(service.database, tenant, job_id)
        headers = {"Content-Disposition": f'attachment; filename="awards-{job_id}.csv"'}
        return CsvResponse(awards_csv(given.request, result), headers=headers)

    return await service.heavy(work)


@router.get("/report", response_class=HTMLResponse)
async def get_report(job_id: ItemId, service: Services, tenant: Viewer) -> Response:
    """Return the report: one self-contained HTML page. A browser is asked to sign in."""

    def work() -> Response:
        given, result = outcome(service.database, tenant, job_id)
        page = render_report(given.feeder, given.request, given.series, result)
        return HTMLResponse(page, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})

    return await service.heavy(work)
