"""The state machine, on both databases, with timestamps moved instead of waited for."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic import command
from alembic.script import ScriptDirectory
from sqlalchemy import exc, select, text, update

from app.setup_error import SetupError
from app.store import items, procurements, runs, schema, tables
from app.store.procurements import Submission
from app.store.runs import RunLostError, Solved

LEASE_S = 60
MAX_ATTEMPTS = 3


@pytest.fixture
def database(empty_database):
    schema.migrate(empty_database)
    return empty_database


def queue(database, intervals, tenant="a", weight=1.0):
    feeder = items.add(database, tables.feeders, tenant, name="", summary={}, warnings=[], body=b"")
    submission = Submission(feeder.id, [], b"", [], intervals, weight, time_limit_s=300)
    return procurements.submit(database, tenant, submission, None, 100).id


def claim(database, size=1):
    return runs.claim(database, LEASE_S, lambda _: size)


def solved(run, count=None):
    steps = range(run.start, run.stop)[:count]
    return [Solved(b"%d" % k, "solved", 0.1) for k in steps]


def finish(database, run):
    if run.closing:
        runs.succeed(database, run, b"head", {})
    else:
        runs.release(database, run, solved(run))


def shift(database, column, seconds, *conditions):
    with database.writing() as connection:
        connection.execute(
            update(column.table).where(*conditions).values({column: column + seconds})
        )


def expire_leases(database):
    shift(database, tables.runs.c.leased_until_s, -LEASE_S - 1)
    return runs.sweep(database, MAX_ATTEMPTS)


def test_migrations_run_up_from_empty_and_leave_no_drift(empty_database):
    assert schema.schema_revision(empty_database) is None
    assert schema.migrate(empty_database)
    assert not schema.migrate(empty_database)
    with empty_database.writing() as connection:
        config = schema.alembic_config(connection)
        command.check(config)
    head = ScriptDirectory.from_config(config).get_current_head()
    assert schema.schema_revision(empty_database) == head == tables.SCHEMA_REVISION


def test_a_newer_schema_is_left_alone(database):
    with database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(SetupError, match="newer VoltReserve"):
        schema.migrate(database)


def test_a_transaction_that_fails_leaves_nothing(database):
    job_id = queue(database, 2)
    with pytest.raises(exc.IntegrityError), database.writing() as connection:
        connection.execute(update(tables.procurements).values(done=1))
        # The database itself refuses a success that lacks an interval.
        connection.execute(update(tables.procurements).values(state="succeeded"))
    assert procurements.find(database, "a", job_id).done == 0


def test_racing_workers_take_each_interval_once(database):
    job_id = queue(database, 60)

    def work(size):
        taken = []
        while run := claim(database, size):
            taken += range(run.start, run.stop)
            finish(database, run)
        return taken

    with ThreadPoolExecutor(4) as pool:
        taken = [k for steps in pool.map(work, [1, 2, 3, 5]) for k in steps]
    assert sorted(taken) == list(range(61))
    assert procurements.packed_intervals(database, job_id) == [b"%d" % k for k in range(60)]
    assert procurements.find(database, "a", job_id).state == "succeeded"


def test_a_superseded_attempt_cannot_write(database):
    job_id = queue(database, 1)
    stale = claim(database)
    assert runs.sweep(database, MAX_ATTEMPTS) == []
    assert expire_leases(database) == [stale]
    with pytest.raises(RunLostError):
        runs.release(database, stale, solved(stale))
    current = claim(database)
    assert (current.number, current.attempt) == (stale.number, 2)
    for write in (
        lambda: runs.release(database, stale, solved(stale)),
        lambda: runs.hold(database, stale, [], LEASE_S),
        lambda: runs.succeed(database, stale, b"", {}),
        lambda: runs.fail(database, stale, "late"),
        lambda: runs.lose(database, stale, "late", 1),
    ):
        with pytest.raises(RunLostError):
            write()
    finish(database, current)
    assert procurements.find(database, "a", job_id).done == 1


def test_a_heartbeat_keeps_the_lease_and_frees_the_rest_of_the_run(database):
    job_id = queue(database, 40)
    run = claim(database, 8)
    shift(database, tables.runs.c.leased_until_s, -LEASE_S - 1)
    held = runs.hold(database, run, solved(run, 2), LEASE_S)
    assert runs.sweep(database, MAX_ATTEMPTS) == []
    assert (held.start, held.stop, claim(database).start) == (2, 3, 3)
    assert procurements.find(database, "a", job_id).done == 2
    # A write that is repeated, because its answer was lost, does not count twice.
    with pytest.raises(RunLostError):
        runs.hold(database, run, solved(run, 2), LEASE_S)


def test_a_job_fails_once_one_interval_has_lost_too_many_workers(database):
    job_id = queue(database, 40)
    assert claim(database, 5).stop == 5
    expire_leases(database)
    finish(database, claim(database, 5))
    for _ in range(MAX_ATTEMPTS - 1):
        run = claim(database, 5)
        assert (run.start, run.stop) == (1, 2)
        expire_leases(database)
    job = procurements.find(database, "a", job_id)
    assert job.state == "failed"
    assert "Interval 1 was tried 3 times" in job.error
    assert claim(database) is None


def test_cancelling_takes_the_run_from_its_worker(database):
    job_id = queue(database, 3)
    run = claim(database)
    assert procurements.cancel(database, "a", job_id).state == "cancelled"
    with pytest.raises(RunLostError):
        finish(database, run)
    assert claim(database) is None


def test_a_short_job_overtakes_a_long_one_until_that_has_waited_long(database):
    long_id = queue(database, 96)
    finish(database, claim(database))
    short_id = queue(database, 10)
    assert claim(database).job_id == short_id
    shift(database, tables.procurements.c.created_s, -3600, tables.procurements.c.id == long_id)
    assert claim(database).job_id == long_id


def test_a_flood_from_one_tenant_does_not_hold_up_another(database):
    for _ in range(10):
        queue(database, 1, "flood")
    other_id = queue(database, 96, "other")
    turns = []
    for _ in range(6):
        turns.append(claim(database).job_id == other_id)
        shift(database, tables.tenants.c.served_s, -1)
    assert turns == [False, True] * 3


def test_deleting_a_procurement_leaves_nothing_of_it(database):
    job_id = queue(database, 3)
    finish(database, claim(database))
    items.remove(database, tables.procurements, "a", job_id)
    with database.reading() as connection:
        for table in (tables.runs, tables.intervals, tables.procurement_documents):
            assert connection.execute(select(table)).all() == []
