"""What the API and the workers do to the queue, with no process and no broker."""

from collections import deque
from contextlib import suppress

from sqlalchemy import select, update

from app.store import items, jobs, tables
from app.store.database import Now
from app.store.queue import runs, turns

LEASE_S = 60
MAX_ATTEMPTS = 3
SOLVE = runs.QUEUES["solve"]


class Broker:
    """First in, first out."""

    def __init__(self, database):
        self.database = database
        self.messages = deque()

    def claim(self):
        """Return the next run that a solver would get."""
        with suppress(IndexError):
            while True:
                self.messages += turns.next_messages(self.database)
                message = self.messages.popleft()
                wanted = self.database, message.job_id, message.run
                in_turn = turns.admit(self.database, message, runs.QUEUES.values())
                if in_turn and (run := runs.claim(*wanted, items.new_id(), LEASE_S)):
                    return run
        return None

    def lose_all(self):
        self.messages.clear()
        turns.forget_messages(self.database, SOLVE)


def queue(database, intervals, tenant="a", interval_s=None, **more):
    feeder = items.add(database, tables.feeders, tenant, name="", summary={}, warnings=[], body=b"")
    submission = jobs.Submission(feeder.id, [], b"", [], intervals, 1.0, time_limit_s=300, **more)
    job_id = jobs.submit(database, tenant, submission, None, 100).id
    with database.writing() as connection:
        connection.execute(update(tables.jobs).filter_by(id=job_id).values(interval_s=interval_s))
    return job_id


def find(database, job_id, tenant="a"):
    return jobs.find(database, jobs.Address(tenant, job_id))


def solved(run, count=None, interval_s=0.1):
    steps = range(run.start, run.stop)[:count]
    return [runs.Solved(b"%d" % k, "solved", interval_s) for k in steps]


def finish(database, run, interval_s=0.1):
    if run.stage == "finish":
        runs.succeed(database, run, b"head", {})
    else:
        runs.release(database, run, solved(run, interval_s=interval_s))


def shift(database, column, seconds, *conditions):
    with database.writing() as connection:
        connection.execute(
            update(column.table).where(*conditions).values({column: column + seconds})
        )


def take_back(database):
    with database.reading() as connection:
        now_s = connection.scalar(select(Now()))
    return runs.take_back(database, MAX_ATTEMPTS, now_s)


def expire_leases(database):
    shift(database, tables.runs.c.leased_until_s, -LEASE_S - 1)
    return take_back(database)
