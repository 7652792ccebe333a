"""A solver process: it answers its worker's calls, one at a time, and dies with it."""

import ctypes
import gc
import logging
import os
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection

from app.logs import configure_logging

_PR_SET_PDEATHSIG = 1
# Where the API shares the machine, it gets the processor first.
_NICENESS = 5

log = logging.getLogger("workers.solver")


def _die_with(parent_pid: int) -> None:
    def watch() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.5)
        os._exit(1)

    # The kernel's signal works even inside native code that holds the GIL. A thread does not.
    armed = sys.platform == "linux" and not ctypes.CDLL(None).prctl(
        _PR_SET_PDEATHSIG, int(signal.SIGKILL)
    )
    if not armed or os.getppid() != parent_pid:
        threading.Thread(target=watch, daemon=True).start()


def serve(connection: Connection) -> None:
    from workers.desk import Desk

    desk = Desk()
    desk.warm_up()
    gc.freeze()
    connection.send(("ok", None))
    while True:
        method, arguments = connection.recv()
        try:
            answer = ("ok", getattr(desk, method)(*arguments))
        except MemoryError:
            raise
        except Exception as error:
            log.exception("The solver process could not %s", method, extra={"job_id": arguments[0]})
            answer = ("error", f"{type(error).__name__}: {error}")
        connection.send(answer)


def main() -> None:
    descriptor, parent_pid = map(int, sys.argv[1:])
    _die_with(parent_pid)
    configure_logging("warning")
    os.nice(_NICENESS)
    try:
        serve(Connection(descriptor))
    except (EOFError, ConnectionError):
        return
    except Exception:
        log.exception("The solver process stops")
        sys.exit(1)


if __name__ == "__main__":
    main()
