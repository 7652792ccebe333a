"""A worker's solver processes, and the loop that keeps them busy while there is work."""

import logging
import threading
from collections.abc import Callable
from functools import partial

from app.settings import Settings
from app.store import runs
from app.store.database import UNAVAILABLE, Database, cause
from workers.shift import Shift, StoppingError, run_length
from workers.solver import Solver, SolverDiedError

_STOP_PATIENCE_S = 8.0

log = logging.getLogger(__name__)


class Crew:
    """`task` is the Celery task that calls `work`; the crew also starts it of its own accord."""

    def __init__(self, settings: Settings, size: int, task: Callable[[], object]) -> None:
        self._settings = settings
        self._task = task
        self._database = Database(settings)
        self._solvers = [Solver(frozen_limit_s=settings.lease_s) for _ in range(size)]
        self._idle = list(self._solvers)
        self._changed = threading.Condition()
        self._calls = 0
        self._stopping = threading.Event()

    def start(self, *, alone: bool) -> None:
        """Begin to sweep. A crew that is `alone` need not wait for old leases to run out."""
        if alone:
            self._sweep(every_lease=True)
        threading.Thread(target=self._keep_sweeping, daemon=True).start()

    def wind_down(self) -> None:
        """Have the work in hand given back, and take no more."""
        self._stopping.set()

    def stop(self) -> None:
        """Wind down, and end every solver process."""
        self.wind_down()
        with self._changed:
            self._changed.wait_for(lambda: len(self._idle) == len(self._solvers), _STOP_PATIENCE_S)
            for solver in self._idle:
                solver.kill()

    def summon(self) -> None:
        """Run the task here, as if a message had come."""
        threading.Thread(target=self._task, daemon=True).start()

    def work(self) -> None:
        """Solve runs on an idle solver until the queue is empty."""
        with self._changed:
            self._calls += 1
            if self._stopping.is_set() or not self._idle:
                return
            for solver in self._idle:
                solver.revive()
            solver = max(self._idle, key=lambda solver: solver.warm)
            self._idle.remove(solver)
        try:
            self._drain(solver)
        except StoppingError:
            pass
        except SolverDiedError as death:
            log.error("The worker has a solver less until the next sweep: %s", death)
        except UNAVAILABLE as error:
            log.warning("The database is unavailable: %s", cause(error))
        finally:
            with self._changed:
                self._idle.append(solver)
                self._changed.notify_all()

    def _drain(self, solver: Solver) -> None:
        while not self._stopping.is_set():
            calls = self._calls
            solver.make_ready(self._check_stopping)
            run = runs.claim(self._database, self._settings.lease_s, partial(run_length, solver))
            if run is not None:
                if self._idle:
                    self.summon()
                Shift(self._database, self._settings, solver, run, self._stopping).work()
            elif calls == self._calls:
                # Otherwise a message came during the claim, and may have found nobody idle.
                return

    def _check_stopping(self) -> None:
        if self._stopping.is_set():
            raise StoppingError

    def _keep_sweeping(self) -> None:
        """Find the work whose worker or whose message was lost."""
        while not self._stopping.is_set():
            if self._sweep(every_lease=False):
                self.summon()
            self._stopping.wait(self._settings.sweep_interval_s)

    def _sweep(self, *, every_lease: bool) -> bool:
        try:
            for run in runs.sweep(
                self._database, self._settings.max_attempts, every_lease=every_lease
            ):
                fields = {"job_id": run.job_id, "attempt": run.attempt}
                log.warning("Run lost: its worker stopped answering", extra=fields)
        except UNAVAILABLE as error:
            log.warning("The database is unavailable, or not migrated: %s", cause(error))
            return False
        except Exception:
            log.exception("The sweep failed, and will be tried again")
        return True
