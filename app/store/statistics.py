"""Counts of what the workers have done, and the state of the queue, over all tenants."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

from sqlalchemy import Connection, func, select

from app.store.database import Database, Now, upsert
from app.store.tables import UNFINISHED, counters, procurements

SOLVE_BUCKETS_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, inf)


@dataclass(frozen=True)
class Statistics:
    counters: Mapping[str, float]
    jobs: Mapping[str, int]
    intervals_left: int
    oldest_queued_s: float


def bucket(duration_s: float) -> str:
    """Return the name of the counter for solves of this duration."""
    return f"solves_within.{next(edge for edge in SOLVE_BUCKETS_S if duration_s <= edge)}"


def count(connection: Connection, increments: Mapping[str, float]) -> None:
    """Add to counters. Call it once, and last, in a transaction: then it cannot deadlock."""
    statement = upsert(connection, counters)
    connection.execute(
        statement.on_conflict_do_update(
            index_elements=["name"], set_={"value": counters.c.value + statement.excluded.value}
        ),
        [{"name": name, "value": increments[name]} for name in sorted(increments)],
    )


def read_statistics(database: Database) -> Statistics:
    by_state = (
        select(
            procurements.c.state,
            func.count().label("jobs"),
            func.sum(procurements.c.total - procurements.c.done).label("intervals"),
            (Now() - func.min(procurements.c.created_s)).label("age_s"),
        )
        .where(procurements.c.state.in_(UNFINISHED))
        .group_by(procurements.c.state)
    )
    with database.reading() as connection:
        counted = {row.name: row.value for row in connection.execute(select(counters))}
        states = connection.execute(by_state).all()
    return Statistics(
        counters=counted,
        jobs={row.state: row.jobs for row in states},
        intervals_left=sum(row.intervals for row in states),
        oldest_queued_s=next((row.age_s for row in states if row.state == "queued"), 0.0),
    )
