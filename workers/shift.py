"""One attempt at one run: feed its intervals to a solver, and keep the database informed."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from app.settings import Settings
from app.store import procurements, runs
from app.store.database import UNAVAILABLE, Database, cause
from app.store.items import NotFoundError
from app.store.runs import Run, RunLostError, Solved
from workers.solver import OverrunError, Solver, SolverDiedError, SolverFaultError

# A run should last about this long: long enough to hide the cost of claiming it, and short
# enough that another job soon gets its turn.
SLICE_S = 0.4
LONGEST_RUN = 64
# The engine keeps to the time limit itself where it can, and then has more to say about why.
_GRACE_S = 2.0
# For loading a job and for summing it up, which the request's limit does not cover.
_CHORE_LIMIT_S = 900.0

log = logging.getLogger(__name__)
T = TypeVar("T")


class StoppingError(Exception):
    """The worker is shutting down."""


def run_length(solver: Solver, job_id: str) -> int:
    """Return how many of the job's intervals this solver is likely to manage in a slice."""
    return max(1, min(int(solver.paces.get(job_id, 0.0) * SLICE_S), LONGEST_RUN))


class Shift:
    def __init__(
        self,
        database: Database,
        settings: Settings,
        solver: Solver,
        run: Run,
        stopping: threading.Event,
    ) -> None:
        self._database = database
        self._settings = settings
        self._solver = solver
        self._run = run
        self._stopping = stopping
        self._unsaved: list[Solved] = []
        self._began = self._renewed = time.monotonic()

    def work(self) -> None:
        try:
            self._work_or_hand_back()
        except (RunLostError, NotFoundError):
            self._log(logging.INFO, "Run dropped: it was cancelled or given to another worker")

    def _work_or_hand_back(self) -> None:
        try:
            if self._run.closing:
                self._close()
            else:
                self._solve()
        except StoppingError:
            runs.release(self._database, self._run, self._unsaved)
        except SolverDiedError as death:
            self._log(logging.WARNING, f"Run lost: {death}")
            self._renew()
            self._stored(runs.lose, self._run, str(death), self._settings.max_attempts)
        except (SolverFaultError, OverrunError) as error:
            why = str(error) or f"it took more than {_CHORE_LIMIT_S:g} s"
            doing = "sum up the result" if self._run.closing else "take up the request"
            self._log(logging.ERROR, f"Job failed: {why}")
            self._stored(runs.fail, self._run, f"The engine could not {doing}: {why}")

    def _solve(self) -> None:
        self._load()
        self._log(logging.INFO, "Run started")
        started, count = time.monotonic(), 0
        while (k := self._run.start + len(self._unsaved)) < self._run.stop:
            self._unsaved.append(self._interval(k))
            count += 1
            if time.monotonic() - self._began > SLICE_S:
                break
        self._solver.paces[self._run.job_id] = count / (time.monotonic() - started)
        self._stored(runs.release, self._run, self._unsaved)

    def _interval(self, k: int) -> Solved:
        started = time.monotonic()
        limit_s = self._run.time_limit_s
        try:
            body, status = self._call("solve", k, limit_s=limit_s + _GRACE_S)
        except (OverrunError, SolverFaultError) as error:
            reason = (
                f"It was stopped at its time limit of {limit_s:g} s. Raise solver.time_limit_s."
                if isinstance(error, OverrunError)
                else f"The engine broke down on it: {error}"
            )
            self._log(logging.WARNING, f"Interval {k} failed. {reason}")
            self._load()
            body, status = self._call("give_up", k, reason)
        return Solved(body, status, time.monotonic() - started)

    def _close(self) -> None:
        self._load()
        job_id = self._run.job_id
        bodies = self._stored(procurements.packed_intervals, job_id)
        warnings = self._stored(procurements.document, job_id, "warnings").warnings
        head, totals = self._call("close", bodies, warnings)
        self._stored(runs.succeed, self._run, head, totals)
        del self._solver.paces[job_id]
        self._log(logging.INFO, "Job succeeded")

    def _load(self) -> None:
        self._solver.make_ready(self._tick)
        if self._run.job_id not in self._solver.paces:
            inputs = self._stored(procurements.packed_inputs, self._run.job_id)
            self._solver.load(self._run.job_id, inputs, _CHORE_LIMIT_S, self._tick)

    def _call(self, method: str, *arguments: object, limit_s: float = _CHORE_LIMIT_S) -> Any:
        return self._solver.call(method, (self._run.job_id, *arguments), limit_s, self._tick)

    def _tick(self) -> None:
        """The heartbeat. It is also how a long interval learns that it was cancelled."""
        if self._stopping.is_set():
            raise StoppingError
        if time.monotonic() - self._renewed > min(1.0, self._settings.lease_s / 4):
            self._renew()

    def _renew(self) -> None:
        self._run = self._stored(runs.hold, self._run, self._unsaved, self._settings.lease_s)
        self._unsaved.clear()
        self._renewed = time.monotonic()

    def _stored(self, operation: Callable[..., T], *arguments: object) -> T:
        """Run a database operation, waiting out an outage: the work in hand is still good."""
        while True:
            try:
                return operation(self._database, *arguments)
            except UNAVAILABLE as error:
                self._log(logging.WARNING, f"The database is unavailable: {cause(error)}")
                if self._stopping.wait(1.0):
                    raise

    def _log(self, level: int, message: str) -> None:
        run = self._run
        fields = {
            "job_id": run.job_id,
            "intervals": None if run.closing else [run.start, run.stop - 1],
            "attempt": run.attempt,
            "solver_pid": self._solver.pid,
        }
        log.log(level, message, extra=fields)
