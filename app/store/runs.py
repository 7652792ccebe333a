"""The queue as workers see it: claim a run, hold it by a lease, write only while it is held.

A procurement of n intervals has the steps 0 to n − 1, and then step n, which sums them up.
Every change locks the procurement's row first, so changes to one job happen in line.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil

from sqlalchemy import Connection, delete, insert, select, update

from app.store import statistics
from app.store.database import Database, Now
from app.store.items import Record
from app.store.tables import (
    UNFINISHED,
    State,
    intervals,
    procurement_documents,
    procurements,
    runs,
    tenants,
)

# After waiting this long a job counts as half its size, so that none waits for ever.
_AGEING_S = 300.0
# No claim takes more than this share of what is left, so that the workers finish together.
_LARGEST_SHARE = 0.25

_WAITING = runs.c.leased_until_s.is_(None)
_WORK_LEFT = (procurements.c.total - procurements.c.done) * procurements.c.weight
# Tenants take turns. Within one, the job with the least work left goes first.
_NEXT_JOB = (
    select(procurements.c.id)
    .select_from(runs.join(procurements).join(tenants, tenants.c.name == procurements.c.tenant))
    .where(_WAITING)
    .order_by(
        tenants.c.served_s,
        _WORK_LEFT / (_AGEING_S + Now() - procurements.c.created_s),
        procurements.c.number,
    )
    .limit(1)
)


class RunLostError(Exception):
    """The run is no longer this attempt's: it was cancelled, deleted or given to another."""


@dataclass(frozen=True)
class Run:
    """One attempt at the steps start <= k < stop of a procurement."""

    number: int
    attempt: int
    job_id: str
    start: int
    stop: int
    losses: int
    total: int
    time_limit_s: float

    @property
    def closing(self) -> bool:
        return self.start == self.total


@dataclass(frozen=True)
class Solved:
    """One interval's packed result."""

    body: bytes
    status: str
    duration_s: float


def enqueue(connection: Connection, job_id: str, start: int, stop: int, losses: int = 0) -> None:
    if start < stop:
        connection.execute(
            insert(runs),
            {
                "procurement_id": job_id,
                "start": start,
                "stop": stop,
                "attempt": 0,
                "losses": losses,
            },
        )


def claim(database: Database, lease_s: float, wanted: Callable[[str], int]) -> Run | None:
    """Take up to `wanted(job id)` steps of the job whose turn it is."""
    while True:
        with database.reading() as connection:
            job_id = connection.scalar(_NEXT_JOB)
        if job_id is None:
            return None
        with database.writing() as connection:
            job = _lock(connection, job_id)
            waiting = connection.execute(
                select(runs)
                .where(runs.c.procurement_id == job_id, _WAITING)
                .order_by(runs.c.start)
                .limit(1)
            ).first()
            if job is not None and waiting is not None:
                return _take(connection, job, waiting, wanted(job_id), lease_s)


def _take(connection: Connection, job: Record, waiting: Record, size: int, lease_s: float) -> Run:
    # Steps that were lost with a worker go singly, so that the blame falls on the right one.
    size = 1 if waiting.losses else min(size, ceil((job.total - job.done) * _LARGEST_SHARE))
    stop = min(waiting.start + max(size, 1), waiting.stop)
    connection.execute(
        update(runs)
        .where(runs.c.number == waiting.number)
        .values(stop=stop, attempt=waiting.attempt + 1, leased_until_s=Now() + lease_s)
    )
    enqueue(connection, job.id, stop, waiting.stop, waiting.losses)
    if job.state == "queued":
        _update_job(connection, job.id, state="running", started_s=Now())
    connection.execute(update(tenants).where(tenants.c.name == job.tenant).values(served_s=Now()))
    return replace(_as_run(waiting, job), attempt=waiting.attempt + 1, stop=stop)


def _as_run(row: Record, job: Record) -> Run:
    return Run(
        row.number,
        row.attempt,
        job.id,
        row.start,
        row.stop,
        row.losses,
        job.total,
        job.time_limit_s,
    )


def hold(database: Database, run: Run, solved: Sequence[Solved], lease_s: float) -> Run:
    """Store `solved`, renew the lease on the step in hand, and hand back the steps after it."""
    step = run.start + len(solved)
    with _held(database, run) as (connection, job):
        connection.execute(
            update(runs)
            .where(runs.c.number == run.number)
            .values(start=step, stop=step + 1, leased_until_s=Now() + lease_s)
        )
        enqueue(connection, run.job_id, step + 1, run.stop, run.losses)
        _store(connection, job, run, solved)
    return replace(run, start=step, stop=step + 1)


def release(database: Database, run: Run, solved: Sequence[Solved]) -> None:
    """Store `solved`, and hand back what is left of the run."""
    with _held(database, run) as (connection, job):
        connection.execute(delete(runs).where(runs.c.number == run.number))
        enqueue(connection, run.job_id, run.start + len(solved), run.stop, run.losses)
        _store(connection, job, run, solved)


def succeed(database: Database, run: Run, head: bytes, totals: Mapping[str, object]) -> None:
    with _held(database, run) as (connection, _):
        connection.execute(
            update(procurement_documents)
            .where(procurement_documents.c.procurement_id == run.job_id)
            .values(result_head=head)
        )
        end(connection, run.job_id, "succeeded", totals=totals)


def fail(database: Database, run: Run, reason: str) -> None:
    with _held(database, run) as (connection, _):
        end(connection, run.job_id, "failed", error=reason)


def lose(database: Database, run: Run, reason: str, max_attempts: int) -> None:
    """Queue again a run whose solver died, unless that has happened too often."""
    with _held(database, run) as (connection, _):
        _lose(connection, run, reason, max_attempts)


def sweep(database: Database, max_attempts: int, *, every_lease: bool = False) -> list[Run]:
    """Take back the runs whose lease has run out, and return them. Any worker may, at any time."""
    expired = ~_WAITING if every_lease else runs.c.leased_until_s < Now()
    with database.reading() as connection:
        found = connection.execute(select(runs.c.number, runs.c.procurement_id).where(expired))
        candidates = found.all()
    lost = []
    for number, job_id in candidates:
        with database.writing() as connection:
            job = _lock(connection, job_id)
            row = connection.execute(select(runs).where(runs.c.number == number, expired)).first()
            if job is not None and row is not None:
                run = _as_run(row, job)
                _lose(connection, run, "its worker stopped answering", max_attempts)
                lost.append(run)
    return lost


def end(connection: Connection, job_id: str, state: State, **values: object) -> None:
    """Move an unfinished procurement to a final state, which it never leaves."""
    ended = connection.execute(
        update(procurements)
        .where(procurements.c.id == job_id, procurements.c.state.in_(UNFINISHED))
        .values(state=state, finished_s=Now(), **values)
    ).rowcount
    if ended:
        connection.execute(delete(runs).where(runs.c.procurement_id == job_id))
        if state != "succeeded":
            connection.execute(delete(intervals).where(intervals.c.procurement_id == job_id))
        statistics.count(connection, {f"jobs.{state}": 1})


def _lock(connection: Connection, job_id: str) -> Record | None:
    columns = procurements.c["id", "tenant", "state", "done", "total", "time_limit_s"]
    query = select(*columns).where(procurements.c.id == job_id).with_for_update(key_share=True)
    return connection.execute(query).first()


@contextmanager
def _held(database: Database, run: Run) -> Iterator[tuple[Connection, Record]]:
    """Open a transaction, provided that the run stands as this attempt last left it."""
    current = select(runs.c.number).where(
        runs.c.number == run.number,
        runs.c.attempt == run.attempt,
        runs.c.start == run.start,
        runs.c.stop == run.stop,
        ~_WAITING,
    )
    with database.writing() as connection:
        job = _lock(connection, run.job_id)
        if job is None or connection.scalar(current) is None:
            raise RunLostError
        yield connection, job


def _update_job(connection: Connection, job_id: str, **values: object) -> None:
    connection.execute(update(procurements).where(procurements.c.id == job_id).values(**values))


def _store(connection: Connection, job: Record, run: Run, solved: Sequence[Solved]) -> None:
    if not solved:
        return
    connection.execute(
        insert(intervals),
        [
            {"procurement_id": job.id, "k": k, "body": interval.body}
            for k, interval in enumerate(solved, run.start)
        ],
    )
    done = job.done + len(solved)
    _update_job(connection, job.id, done=done)
    if done == job.total:
        enqueue(connection, job.id, job.total, job.total + 1)
    counts = Counter(f"intervals.{interval.status}" for interval in solved)
    counts.update(statistics.bucket(interval.duration_s) for interval in solved)
    statistics.count(connection, {**counts, "solve_s": sum(each.duration_s for each in solved)})


def _lose(connection: Connection, run: Run, reason: str, max_attempts: int) -> None:
    if run.losses + 1 >= max_attempts:
        step = "Summing up the result" if run.closing else f"Interval {run.start}"
        error = (
            f"{step} was tried {run.losses + 1} times and lost each time, the last time because "
            f"{reason}. The usual cause is a lack of memory: use fewer samples, or larger workers."
        )
        end(connection, run.job_id, "failed", error=error)
        return
    connection.execute(
        update(runs)
        .where(runs.c.number == run.number)
        .values(leased_until_s=None, losses=run.losses + 1)
    )
    statistics.count(connection, {"retries": 1})
