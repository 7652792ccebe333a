"""The Celery task, which is the same in the embedded and in the deployed mode."""

from celery import Celery, signals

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
    crew = crew_for(app, settings, concurrency)
    # With a receiver for this signal, Celery leaves the logging as it is.
    signals.setup_logging.connect(lambda **_: None, weak=False)
    signals.worker_shutting_down.connect(lambda **_: crew.stop(), weak=False)
    # Before Celery connects: the sweep finds work even while the broker is down.
    crew.start(alone=False)
    worker = app.Worker(
        # The threads only supervise. One more than there are solvers is always free for a message.
        pool="threads",
        concurrency=concurrency + 1,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    try:
        worker.start()
    finally:
        crew.stop()
    return int(worker.exitcode or 0)
