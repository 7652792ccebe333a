"""Which workers are alive."""

import socket

from sqlalchemy import delete, select

from app.store.database import Database, Now, upsert
from app.store.tables import workers


def report_alive(database: Database, worker_id: str, solvers: int, for_s: float) -> float:
    """Return the database's time."""
    values = {"host": socket.gethostname(), "solvers": solvers, "alive_until_s": Now() + for_s}
    with database.writing() as connection:
        until_s: float = connection.execute(
            upsert(connection.dialect.name, workers)
            .values(id=worker_id, **values)
            .on_conflict_do_update(index_elements=["id"], set_=values)
            .returning(workers.c.alive_until_s)
        ).scalar_one()
    return until_s - for_s


def forget(database: Database, worker_id: str | None) -> None:
    """Remove one worker, or with None every worker."""
    with database.writing() as connection:
        connection.execute(
            delete(workers).filter_by(id=worker_id) if worker_id else delete(workers)
        )


def forget_dead(database: Database) -> None:
    with database.writing() as connection:
        connection.execute(delete(workers).where(workers.c.alive_until_s < Now()))


def alive_on_this_host(database: Database) -> bool:
    query = select(workers.c.id).filter_by(host=socket.gethostname())
    with database.reading() as connection:
        return connection.scalar(query.where(workers.c.alive_until_s > Now())) is not None
