"""The worker that `voltreserve serve` starts. Its standard input stands in for the broker.

The first line holds the settings; each byte after it is a message; its end is the order to stop,
which comes however the server ends.
"""

import signal
import sys

from app.logs import configure_logging
from app.settings import Settings
from workers.broker import celery_app
from workers.tasks import crew_for


def main() -> None:
    messages = sys.stdin.buffer
    settings = Settings.model_validate_json(messages.readline())
    configure_logging(settings.logged_from)
    crew = crew_for(celery_app("memory://"), settings, int(sys.argv[1]))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        crew.start(alone=not settings.deployed)
        while messages.read(1):
            crew.summon()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        crew.stop()


if __name__ == "__main__":
    main()
