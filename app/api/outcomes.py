"""A procurement that has succeeded, read back from the store."""

import json
from collections.abc import Iterator, Sequence

from app.api.problems import ProblemError
from app.procurement.result import IntervalResult, Result
from app.store import procurements
from app.store.database import Database
from app.store.items import Record
from app.store.packing import Inputs, unpack, unpack_inputs

_CHUNK_BYTES = 2**20


def succeeded_job(database: Database, tenant: str, job_id: str) -> Record:
    job = procurements.find(database, tenant, job_id)
    if job.state == "succeeded":
        return job
    why = {
        "failed": f"failed, so it has no result. {job.error}",
        "cancelled": "was cancelled, so it has no result.",
    }.get(job.state, f"is still {job.state}. Wait for it: GET /v1/procurements/{job.id}?wait=60.")
    raise ProblemError(409, f"The procurement {why}")


def inputs_of(database: Database, job_id: str) -> Inputs:
    return unpack_inputs(*procurements.packed_inputs(database, job_id))


def result_json(database: Database, job_id: str) -> Iterator[bytes]:
    """Read everything at once, so that an answer which has begun cannot break off."""
    head = procurements.document(database, job_id, "result_head").result_head
    return _chunks(head, procurements.packed_intervals(database, job_id))


def outcome(database: Database, tenant: str, job_id: str) -> tuple[Inputs, Result]:
    succeeded_job(database, tenant, job_id)
    head = procurements.document(database, job_id, "result_head").result_head
    # An interval at a time: pydantic holds the GIL for a whole call, and status calls would wait.
    intervals = [
        IntervalResult.model_validate_json(unpack(body))
        for body in procurements.packed_intervals(database, job_id)
    ]
    return inputs_of(database, job_id), Result(**json.loads(unpack(head)), intervals=intervals)


def _chunks(head: bytes, intervals: Sequence[bytes]) -> Iterator[bytes]:
    chunk = bytearray(unpack(head)[:-1] + b',"intervals":[')
    for k, body in enumerate(intervals):
        chunk += (b"," if k else b"") + unpack(body)
        if len(chunk) >= _CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
    yield bytes(chunk + b"]}")
