"""The Celery task, which is the same in the embedded and in the deployed mode."""

import signal

from celery import Celery
from celery.exceptions import WorkerShutdown

from app.settings import Settings
from workers.broker import TASK, celery_app
from workers.crew import Crew


def crew_for(app: Celery, settings: Settings, size: int) -> Crew:
    """Start `size` solver processes, and register the task that puts them to work."""

    def solve_runs() -> None:
        crew.work()

    task = app.task(name=TASK, shared=False, lazy=False)(solve_runs)
    crew = Crew(settings, size, task.apply)
    return crew


def run_worker(settings: Settings, broker_url: str, concurrency: int) -> int:
    """Take messages from the broker until told to stop, and return the exit status."""
    app = celery_app(broker_url)
    # The pool's threads look the task up in the default application.
    app.set_default()
    crew = crew_for(app, settings, concurrency)

    def shut_down(*_: object) -> None:
        # Celery waits for its tasks, so they must be told first.
        crew.wind_down()
        raise WorkerShutdown(0)

    # The bare worker prints no banner and leaves the logging as it is. Its threads only
    # supervise, and one more than there are solvers is always free for a message.
    worker = app.WorkController(
        pool_cls="threads",
        concurrency=concurrency + 1,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, shut_down)
    try:
        # Before Celery connects: the sweep finds work even while the broker is down.
        crew.start(alone=False)
        worker.start()
    finally:
        crew.stop()
    return int(worker.exitcode or 0)
