"""Procurements as their owners see them: submitted, looked at, cancelled."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, exc, func, insert, select

from app.store import items, runs, tables
from app.store.database import Database, Now, upsert
from app.store.items import Query, Record
from app.store.tables import UNFINISHED, State, procurement_documents, procurements

JOBS: Query = select(procurements, tables.feeders.c.name.label("feeder_name")).join(tables.feeders)


class QueueFullError(Exception):
    """The tenant has as many unfinished procurements as it may."""


class KeyReusedError(Exception):
    """The idempotency key belongs to a procurement with another body."""


class InputGoneError(Exception):
    """The feeder or a series was deleted while the request was being checked."""


@dataclass(frozen=True)
class Idempotency:
    key: str
    fingerprint: str


@dataclass(frozen=True)
class Submission:
    feeder_id: str
    series_ids: Collection[str]
    request: bytes
    warnings: list[str]
    intervals: int
    weight: float
    time_limit_s: float


def find(database: Database, tenant: str, job_id: str) -> Record:
    return items.find(database, procurements, tenant, job_id, JOBS)


def matching(state: State | None, feeder_id: str | None) -> Query:
    query = JOBS if state is None else JOBS.where(procurements.c.state == state)
    if feeder_id is not None:
        query = query.where(items.is_id(procurements.c.feeder_id, feeder_id))
    return query


def replay(connection: Connection, tenant: str, idempotency: Idempotency) -> Record | None:
    """Return the procurement that was made under this key, if there is one."""
    job = connection.execute(
        JOBS.where(
            procurements.c.tenant == tenant, procurements.c.idempotency_key == idempotency.key
        )
    ).first()
    if job is not None and job.fingerprint != idempotency.fingerprint:
        raise KeyReusedError
    return job


def submit(
    database: Database,
    tenant: str,
    submission: Submission,
    idempotency: Idempotency | None,
    max_unfinished: int,
) -> Record:
    """Store a procurement and queue it, in one transaction: from here on it cannot be lost."""
    try:
        with database.writing() as connection:
            # The tenant's row lock puts racing submissions in line, for both checks below.
            connection.execute(
                upsert(connection, tables.tenants)
                .values(name=tenant, served_s=0.0)
                .on_conflict_do_update(
                    index_elements=["name"], set_={"served_s": tables.tenants.c.served_s}
                )
            )
            if idempotency and (earlier := replay(connection, tenant, idempotency)):
                return earlier
            unfinished = select(func.count()).where(
                procurements.c.tenant == tenant, procurements.c.state.in_(UNFINISHED)
            )
            if connection.execute(unfinished).scalar_one() >= max_unfinished:
                raise QueueFullError
            job_id = _insert(connection, tenant, submission, idempotency)
            return connection.execute(JOBS.where(procurements.c.id == job_id)).one()
    except exc.IntegrityError:
        raise InputGoneError from None


def _insert(
    connection: Connection, tenant: str, submission: Submission, idempotency: Idempotency | None
) -> str:
    job_id = items.new_id()
    connection.execute(
        insert(procurements).values(
            id=job_id,
            tenant=tenant,
            created_s=Now(),
            feeder_id=submission.feeder_id,
            state="queued",
            done=0,
            total=submission.intervals,
            weight=submission.weight,
            time_limit_s=submission.time_limit_s,
            idempotency_key=idempotency.key if idempotency else None,
            fingerprint=idempotency.fingerprint if idempotency else None,
        )
    )
    connection.execute(
        insert(procurement_documents),
        {"procurement_id": job_id, "request": submission.request, "warnings": submission.warnings},
    )
    for series_id in submission.series_ids:
        connection.execute(
            insert(tables.procurement_series), {"procurement_id": job_id, "series_id": series_id}
        )
    runs.enqueue(connection, job_id, 0, submission.intervals)
    return job_id


def cancel(database: Database, tenant: str, job_id: str) -> Record:
    """End a procurement that is unfinished. Its workers find their runs gone, and stop."""
    find(database, tenant, job_id)
    with database.writing() as connection:
        runs.end(connection, job_id, "cancelled")
    return find(database, tenant, job_id)


def still_unfinished(database: Database, job_ids: Collection[str]) -> set[str]:
    query = select(procurements.c.id).where(
        procurements.c.id.in_(job_ids), procurements.c.state.in_(UNFINISHED)
    )
    with database.reading() as connection:
        return set(connection.scalars(query))


def document(database: Database, job_id: str, column: str) -> Record:
    """Return a row with one column of the procurement's documents."""
    query = select(procurement_documents.c[column]).where(
        procurement_documents.c.procurement_id == job_id
    )
    with database.reading() as connection:
        found = connection.execute(query).first()
    if found is None:
        raise items.NotFoundError(procurements, job_id)
    return found


def packed_inputs(database: Database, job_id: str) -> tuple[bytes, bytes, dict[str, bytes]]:
    """Return the procurement's feeder, request and series."""
    own = (
        select(tables.feeders.c.body, procurement_documents.c.request)
        .select_from(procurements.join(tables.feeders).join(procurement_documents))
        .where(procurements.c.id == job_id)
    )
    used = (
        select(tables.series.c.id, tables.series.c.body)
        .join(tables.procurement_series)
        .where(tables.procurement_series.c.procurement_id == job_id)
    )
    with database.reading() as connection:
        # In this order, a deletion between the two reads cannot go unnoticed.
        series = {row.id: row.body for row in connection.execute(used)}
        found = connection.execute(own).first()
    if found is None:
        raise items.NotFoundError(procurements, job_id)
    return found.body, found.request, series


def packed_intervals(database: Database, job_id: str, k: int | None = None) -> Sequence[bytes]:
    """Return the results of all intervals in order, or of interval `k` alone."""
    table = tables.intervals
    query = select(table.c.body).where(table.c.procurement_id == job_id).order_by(table.c.k)
    with database.reading() as connection:
        bodies = connection.scalars(query if k is None else query.where(table.c.k == k)).all()
    if not bodies:
        raise items.NotFoundError(procurements, job_id)
    return bodies
