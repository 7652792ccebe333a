"""The worker that `voltreserve serve` starts where there is no broker: forks that read a pipe."""

import multiprocessing
import os
import signal
import sys
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from app.logs import configure_logging
from app.processes import SOLVER_NICENESS, ending, follow_parent, signal_when_orphaned
from app.settings import Settings
from app.store.queue.runs import QUEUES
from workers.activity import Activities
from workers.brokers import PipeBroker
from workers.supervision import Supervision
from workers.tasks import Tasks, load_engine


def _solve(settings: Settings, broker: PipeBroker, activities: Activities, parent_pid: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal_when_orphaned(parent_pid, signal.SIGKILL)
    tasks = Tasks(settings, broker, activities, set(QUEUES.values()))
    while True:
        tasks.perform(broker.receive())


def _stop(*_: object) -> None:
    # A parent that dies sends the signal once for each of its threads.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(0)


def main() -> None:
    follow_parent(signal.SIGTERM)
    size, *pipe = map(int, sys.argv[1:])
    settings, broker = Settings(), PipeBroker(*pipe)
    configure_logging(settings.logged_from)
    supervision = Supervision(settings)
    supervision.start(pipe)
    solvers: list[BaseProcess] = []
    try:
        signal.signal(signal.SIGTERM, _stop)
        os.nice(SOLVER_NICENESS)
        load_engine()
        arguments = settings, broker, supervision.activities, os.getpid()
        while True:
            while len(solvers) < size:
                solvers.append(
                    multiprocessing.get_context("fork").Process(None, _solve, args=arguments)
                )
                solvers[-1].start()
            wait([solver.sentinel for solver in solvers])
            for solver in [solver for solver in solvers if not solver.is_alive()]:
                supervision.activities.note_ending(solver.pid or 0, ending(solver.exitcode or 0))
                solvers.remove(solver)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        supervision.stop()
        for solver in solvers:
            solver.kill()
            solver.join()


if __name__ == "__main__":
    main()
