"""The worker that `voltreserve serve` starts. With no broker, its standard input stands in.

The first line holds the settings; each byte after it is a message; its end is the order to stop,
which comes however the server ends.
"""

import os
import signal
import sys
import threading

from app.logs import configure_logging
from app.settings import Settings
from workers.broker import celery_app
from workers.tasks import crew_for, run_worker

_STDIN = 0


def _run_embedded(settings: Settings, solvers: int) -> None:
    crew = crew_for(celery_app("memory://"), settings, solvers)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        crew.start(alone=True)
        while os.read(_STDIN, 4096):
            crew.summon()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        crew.stop()


def _stop_with_server() -> None:
    while os.read(_STDIN, 4096):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    settings, solvers = Settings.model_validate_json(sys.stdin.readline()), int(sys.argv[1])
    configure_logging(settings.logged_from)
    if settings.broker_url is None:
        _run_embedded(settings, solvers)
    else:
        threading.Thread(target=_stop_with_server, daemon=True).start()
        run_worker(settings, settings.broker_url, solvers)


if __name__ == "__main__":
    main()
