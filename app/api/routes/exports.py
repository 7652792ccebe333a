"""Market messages. GET takes the simple options in its query; POST takes all of them as JSON."""

from collections.abc import Callable
from typing import Any, get_origin

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, create_model

from app.api import inputs
from app.api.access import Tenant
from app.api.documents import ItemId, instant, json_response
from app.api.outcomes import outcome, succeeded_job
from app.api.problems import problems
from app.api.service import Service, Services
from app.documents.document import Document
from app.documents.faults import Fault, InputError, pointer
from app.formats.exports.openadr import OpenAdrExport, OpenAdrOptions, openadr_events
from app.formats.exports.uftp import UftpExport, uftp_requests
from app.formats.exports.uftp_options import UftpOptions

router = APIRouter(
    prefix="/v1/procurements/{id}/exports", tags=["exports"], responses=problems(404, 409, 422)
)


def _without_mappings(options: type[BaseModel]) -> type[BaseModel]:
    fields: dict[str, Any] = {
        name: (field.annotation, field)
        for name, field in options.model_fields.items()
        if get_origin(field.annotation) is not dict
    }
    return create_model(f"{options.__name__}Query", __base__=Document, **fields)


_OPENADR_QUERY = _without_mappings(OpenAdrOptions)
_UFTP_QUERY = _without_mappings(UftpOptions)


@router.get(
    "/openadr", response_model=OpenAdrExport, openapi_extra=inputs.query_parameters(_OPENADR_QUERY)
)
async def get_openadr(
    job_id: ItemId, request: Request, service: Services, tenant: Tenant
) -> Response:
    """Return OpenADR 3.1.0 events, one for each selected site."""
    options = OpenAdrOptions(**dict(inputs.read_query(request, _OPENADR_QUERY)))
    return await _export(service, tenant, job_id, openadr_events, options)


@router.post(
    "/openadr",
    response_model=OpenAdrExport,
    responses=problems(413, 415),
    openapi_extra=inputs.json_body(OpenAdrOptions, required=False),
)
async def export_openadr(
    job_id: ItemId, request: Request, service: Services, tenant: Tenant
) -> Response:
    """Return OpenADR 3.1.0 events, with the sites mapped to targets. Nothing is stored or sent."""
    options = await _posted(request, service, OpenAdrOptions)
    return await _export(service, tenant, job_id, openadr_events, options)


@router.get("/uftp", response_model=UftpExport, openapi_extra=inputs.query_parameters(_UFTP_QUERY))
async def get_uftp(job_id: ItemId, request: Request, service: Services, tenant: Tenant) -> Response:
    """Return Shapeshifter UFTP 3.1.0 FlexRequests, with all inverters at one congestion point."""
    options = UftpOptions(**dict(inputs.read_query(request, _UFTP_QUERY)))
    return await _export(service, tenant, job_id, uftp_requests, options)


@router.post(
    "/uftp",
    response_model=UftpExport,
    responses=problems(413, 415),
    openapi_extra=inputs.json_body(UftpOptions, required=False),
)
async def export_uftp(
    job_id: ItemId, request: Request, service: Services, tenant: Tenant
) -> Response:
    """Return UFTP FlexRequests, with inverters mapped to congestion points. Nothing is sent."""
    options = await _posted(request, service, UftpOptions)
    return await _export(service, tenant, job_id, uftp_requests, options)


async def _posted(request: Request, service: Service, model: type[BaseModel]) -> BaseModel:
    if request.query_params:
        # Ignoring them would address the messages wrongly.
        raise InputError(
            Fault(pointer=pointer(name), detail=f"POST takes {name} in its body, not in the query.")
            for name in request.query_params
        )
    body = await inputs.read_body(request, service.settings) or b"{}"
    return await service.heavy(
        lambda: inputs.checked(model, inputs.parse_json(body, service.settings))
    )


async def _export(
    service: Service, tenant: str, job_id: str, write: Callable[..., BaseModel], options: BaseModel
) -> Response:
    def work() -> Response:
        given, result = outcome(service.database, tenant, job_id)
        stamp = {}
        if isinstance(options, UftpOptions):
            # With a fixed TimeStamp, fetching again gives the same messages and the same ids.
            finished_s = succeeded_job(service.database, tenant, job_id).finished_s
            stamp["created_at"] = instant(finished_s)
        export = write(given.feeder, given.request, given.series, result, job_id, options, **stamp)
        return json_response(export)

    return await service.heavy(work)
