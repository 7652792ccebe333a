"""From the bytes of a request to a job that is safely stored."""

import hashlib
import json
from collections.abc import Mapping

from sqlalchemy import Table

from app.api import inputs, limits
from app.api.problems import ProblemError
from app.api.service import Service
from app.documents.faults import Fault, InputError, pointer
from app.forecast.series import Series
from app.grid.feeder.document import Feeder
from app.procurement.reader import read_request, request_warnings, series_references
from app.settings import variable
from app.store import items, procurements, tables
from app.store.items import Record
from app.store.packing import pack, unpack
from app.store.procurements import Idempotency, Submission

_RETRY_AFTER_S = 10


def submit(service: Service, tenant: str, body: bytes, key: str | None) -> Record:
    """Return the job for a request: a new one, or the one that `key` made before."""
    raw = inputs.parse_json(body, service.settings)
    idempotency = None if key is None else Idempotency(key, _fingerprint(raw))
    limit = service.settings.max_queued_jobs
    try:
        if idempotency is not None:
            with service.database.reading() as connection:
                if earlier := procurements.replay(connection, tenant, idempotency):
                    return earlier
        submission = _checked(service, tenant, raw)
        return procurements.submit(service.database, tenant, submission, idempotency, limit)
    except procurements.KeyReusedError:
        detail = "This Idempotency-Key was used with another body. A new request needs a new key."
        raise InputError([Fault(pointer=pointer("Idempotency-Key"), detail=detail)]) from None
    except procurements.InputGoneError:
        raise ProblemError(404, "The feeder or a series has just been deleted.") from None
    except procurements.QueueFullError:
        detail = (
            f"This tenant has reached its limit of {limit:,} unfinished procurements "
            f"({variable('max_queued_jobs')}). Wait for some to end, or cancel them."
        )
        raise ProblemError(429, detail, headers={"Retry-After": str(_RETRY_AFTER_S)}) from None


def _fingerprint(raw: object) -> str:
    """Spacing, encoding and the order of fields do not make another request."""
    return hashlib.sha256(json.dumps(raw, sort_keys=True).encode()).hexdigest()


def _checked(service: Service, tenant: str, raw: object) -> Submission:
    feeder, series = _referenced(service, tenant, raw)
    limits.check_request_size(raw, feeder, service.settings)
    request = read_request(raw, feeder, series)
    assert feeder is not None and request.feeder_id is not None, "read_request refuses that"
    limits.check_request_size(limits.sizes_of(request), feeder, service.settings)
    return Submission(
        feeder_id=request.feeder_id,
        series_ids=list(series),
        request=pack(request.model_dump_json()),
        warnings=request_warnings(request, feeder, series),
        intervals=request.horizon.intervals,
        weight=limits.interval_weight(feeder, request),
        time_limit_s=request.solver.time_limit_s,
    )


def _referenced(
    service: Service, tenant: str, raw: object
) -> tuple[Feeder | None, dict[str, Series]]:
    """Return the stored items that a request names, or raise a 404 that lists all unknown ones."""
    missing: list[Fault] = []

    def bodies(table: Table, references: Mapping[str, str]) -> dict[str, bytes]:
        found = {}
        for where, item_id in references.items():
            try:
                if item_id not in found:
                    found[item_id] = items.find(service.database, table, tenant, item_id).body
            except items.NotFoundError as error:
                missing.append(Fault(pointer=where, detail=str(error)))
        return found

    feeder_id = raw.get("feeder_id") if isinstance(raw, dict) else None
    named = type(feeder_id) in (str, int) and feeder_id != ""
    feeders = bodies(tables.feeders, {pointer("feeder_id"): str(feeder_id)} if named else {})
    series = bodies(tables.series, series_references(raw))
    if missing:
        raise ProblemError(404, missing[0].detail, missing)
    return (
        next((Feeder.model_validate_json(unpack(body)) for body in feeders.values()), None),
        {name: Series.model_validate_json(unpack(body)) for name, body in series.items()},
    )
