"""The server's handle on its own worker, which it starts, wakes, replaces and stops."""

import logging
import os
import subprocess
import threading
from contextlib import suppress

from app.settings import Settings
from workers.processes import ending, start_module

_STOP_PATIENCE_S = 10.0

log = logging.getLogger(__name__)


class LocalWorker:
    def __init__(self, settings: Settings, solvers: int) -> None:
        self._settings = settings
        self._solvers = solvers
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._start()
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def _start(self) -> None:
        theirs, self._pipe = os.pipe()
        os.write(self._pipe, self._settings.model_dump_json().encode() + b"\n")
        os.set_blocking(self._pipe, False)
        self._process = start_module("workers.local_main", str(self._solvers), stdin=theirs)
        os.close(theirs)

    def _keep_alive(self) -> None:
        while True:
            returncode = self._process.wait()
            if self._closed.wait(1.0):
                return
            with self._lock:
                if not self._closed.is_set():
                    log.error("The local worker %s, and is started again", ending(returncode))
                    os.close(self._pipe)
                    self._start()

    def ring(self) -> None:
        # A pipe that is full has messages enough, and a new worker sweeps as it starts.
        with self._lock, suppress(BlockingIOError, BrokenPipeError):
            if not self._closed.is_set():
                os.write(self._pipe, b".")

    def works(self) -> bool:
        return self._process.returncode is None

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            os.close(self._pipe)
        try:
            self._process.wait(_STOP_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
