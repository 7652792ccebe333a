"""`voltreserve worker`."""

import argparse
import logging

from app.logs import configure_logging
from app.settings import read_settings, variable
from app.setup_error import SetupError
from workers.processes import usable_cores
from workers.tasks import run_worker


def run(args: argparse.Namespace) -> int:
    settings = read_settings(needs_broker=True)
    if settings.broker_url is None:
        raise SetupError(
            f"A worker needs {variable('database_url')} and {variable('broker_url')}. "
            "Without them, `voltreserve serve` starts workers of its own."
        )
    configure_logging(settings.logged_from)
    concurrency = args.concurrency or usable_cores()
    logging.getLogger(__name__).info("Worker starting with %d solver processes", concurrency)
    return run_worker(settings, settings.broker_url, concurrency)
