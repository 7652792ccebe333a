"""A result that is too large to hold reads like one that is held."""

import pytest

from app.formats.exports.awards import awards_csv
from app.procurement.totals import assemble
from app.report.page import render_report
from app.store import contents, jobs
from app.store.items import NotFoundError
from app.store.packing import pack
from app.store.queue import runs
from tests.formats.exports.procurements import procurement
from tests.store.steps import Broker, queue

BOUGHT = [{"pv-1": (1, -1)}, None, {}, {"pv-2": (2, 0)}, {"pv-1": (3, 1)}]


@pytest.fixture
def stored(database, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_BYTES_PARSED", 0)
    monkeypatch.setattr(contents, "_LONGEST_BATCH", 2)
    *_, result = procurement(BOUGHT)
    job_id, broker = queue(database, len(BOUGHT)), Broker(database)
    while (run := broker.claim()).stage == "solve":
        bodies = (pack(each.model_dump_json()) for each in result.intervals[run.start : run.stop])
        runs.release(database, run, [runs.Solved(body, None, 1) for body in bodies])
    runs.succeed(database, run, pack(result.model_dump_json(exclude={"intervals"})), {})
    return contents.Contents(database, job_id)


def test_every_output_is_the_same_even_if_the_job_is_deleted_meanwhile(database, stored):
    feeder, request, series, held = procurement(BOUGHT)
    on_demand = stored.result()
    jobs.remove(database, jobs.Address("a", stored.job_id))
    assert not isinstance(on_demand.intervals, list)
    assert list(on_demand.intervals) == held.intervals
    assert assemble(feeder, request, on_demand.intervals).totals == held.totals
    assert list(awards_csv(request, on_demand)) == list(awards_csv(request, held))
    pages = {render_report(feeder, request, series, result) for result in (on_demand, held)}
    assert len(pages) == 1


def test_a_deletion_between_two_batches_is_an_error_and_not_a_short_result(database, stored):
    bodies = stored.packed_intervals()
    next(bodies)
    jobs.remove(database, jobs.Address("a", stored.job_id))
    with pytest.raises(NotFoundError):
        list(bodies)
