"""Which workers are alive."""

import socket

from sqlalchemy import delete, or_, select

from app.store.database import Database, Now, upsert
from app.store.tables import workers


def report_alive(database: Database, worker_id: str, solvers: int, for_s: float) -> float:
    """Return the database's time."""
    values = {"host": socket.gethostname(), "solvers": solvers, "alive_until_s": Now() + for_s}
    with database.writing() as connection:
        until_s: float = connection.execute(
            upsert(connection, workers)
            .values(id=worker_id, **values)
            .on_conflict_do_update(index_elements=["id"], set_=values)
            .returning(workers.c.alive_until_s)
        ).scalar_one()
    return until_s - for_s


def forget(database: Database, worker_id: str | None) -> None:
    """Remove one worker and those that are dead, or with None every worker."""
    chosen = or_(workers.c.id == worker_id, workers.c.alive_until_s < Now())
    with database.writing() as connection:
        connection.execute(delete(workers).where(chosen) if worker_id else delete(workers))


def alive_on_this_host(database: Database) -> bool:
    query = select(workers.c.id).filter_by(host=socket.gethostname())
    with database.reading() as connection:
        return connection.scalar(query.where(workers.c.alive_until_s > Now())) is not None
