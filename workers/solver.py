"""A worker's handle on one solver process.

Solving happens in a process of its own because native code cannot be interrupted and may hold the
GIL. From outside, the worker can always keep its heartbeat, and kill what overruns.
"""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from workers.processes import ending, start_module

_TICK_S = 0.1
_JOBS_KEPT = 2


class SolverDiedError(Exception):
    """The process is gone. The message says how."""


class SolverFaultError(Exception):
    """The call raised an exception in the process, and would again."""


class OverrunError(Exception):
    """The call took longer than it was allowed."""


class Solver:
    """Used by one thread at a time. A process that has died is replaced on the next use."""

    def __init__(self, frozen_limit_s: float) -> None:
        self._frozen_limit_s = frozen_limit_s
        self._start()

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = start_module(
                "workers.solver_main",
                str(theirs.fileno()),
                str(os.getpid()),
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
            )
            self._connection = Connection(ours.detach())
        # A large call blocks until the process reads it, which a frozen one never does.
        self._sender = ThreadPoolExecutor(max_workers=1)
        self._greeted = False
        # The jobs that the process holds, and the intervals it solves a second for each.
        self.paces: dict[str, float] = {}

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def warm(self) -> bool:
        return self._greeted or self._connection.poll()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._sender.shutdown()
        self._connection.close()

    def revive(self) -> None:
        if self._process.poll() is not None:
            self.kill()
            self._start()

    def make_ready(self, on_tick: Callable[[], None]) -> None:
        self.revive()
        if not self._greeted:
            self._answer(float("inf"), on_tick)
            self._greeted = True

    def load(
        self, job_id: str, inputs: tuple[object, ...], limit_s: float, on_tick: Callable[[], None]
    ) -> None:
        """Hand a job to the process, in place of the one that it took up longest ago."""
        self.paces = dict(list(self.paces.items())[1 - _JOBS_KEPT :])
        self.call("load", (job_id, list(self.paces), *inputs), limit_s, on_tick)
        self.paces[job_id] = 0.0

    def call(
        self,
        method: str,
        arguments: tuple[object, ...],
        limit_s: float,
        on_tick: Callable[[], None],
    ) -> Any:
        """Call a method of the process's `Desk`. `on_tick` is called meanwhile, and may raise."""
        # If sending fails the process is gone, and the answer says so.
        self._sender.submit(self._connection.send, (method, arguments))
        return self._answer(limit_s, on_tick)

    def _answer(self, limit_s: float, on_tick: Callable[[], None]) -> Any:
        try:
            self._await(limit_s, on_tick)
        except BaseException:
            # Nobody will take its answer, and there is no other way to stop it.
            self.kill()
            raise
        try:
            outcome, value = self._connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if outcome == "error":
            raise SolverFaultError(value)
        return value

    def _await(self, limit_s: float, on_tick: Callable[[], None]) -> None:
        waited_s = frozen_s = 0.0
        last = time.monotonic()
        while not self._connection.poll(_TICK_S):
            # Time for which the whole worker was suspended is not the solver's doing.
            tick_s, last = min(time.monotonic() - last, 1.0), time.monotonic()
            if self._is_frozen():
                frozen_s += tick_s
            else:
                waited_s += tick_s
            if frozen_s > self._frozen_limit_s:
                raise SolverDiedError("its solver process was frozen")
            if waited_s > limit_s:
                raise OverrunError
            on_tick()

    def _is_frozen(self) -> bool:
        if sys.platform != "linux":
            return False
        try:
            return bool(os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT))
        except ChildProcessError:
            return False

    def _death(self) -> SolverDiedError:
        try:
            self._process.wait(timeout=2)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.kill()
        return SolverDiedError(f"its solver process {ending(self._process.returncode)}")
