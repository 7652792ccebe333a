"""Parsing and rendering, in processes apart from the API's, with a share of them for each tenant.

In a thread, such work would hold the GIL against every other request, and its memory would stay.
"""

import multiprocessing
import os
import signal
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from anyio import CapacityLimiter, to_thread
from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from app import logs
from app.api.calls import CHUNK_BYTES, Call, Reply, answer_calls, too_much_memory
from app.api.problems import ProblemError
from app.settings import Settings

# What the processes load once, before they are forked.
_PRELOADED = ["app.api.application", "app.api.preloaded"]
_AT_ONCE_FOR_A_TENANT = 2
_MOST_IDLE = 2
_START = multiprocessing.get_context("forkserver")


def spool() -> IO[bytes]:
    return SpooledTemporaryFile(CHUNK_BYTES)


class _Process:
    def __init__(self, settings: Settings, niceness: int) -> None:
        self.connection, theirs = _START.Pipe()
        with theirs:
            arguments = theirs, settings, niceness
            self.process = _START.Process(target=answer_calls, args=arguments, daemon=True)
            self.process.start()

    def exchange(self, order: object, body: Iterable[bytes], answer: IO[bytes]) -> tuple[Any, bool]:
        """Return the reply without its body, and whether the process is still small."""
        self.connection.send(order)
        for chunk in chain(body, [b""]):
            self.connection.send_bytes(chunk)
        while chunk := self.connection.recv_bytes():
            answer.write(chunk)
        outcome: tuple[Any, bool] = self.connection.recv()
        return outcome


@dataclass
class _Lane:
    """Small work has a lane to itself, so it never waits for anyone's large work."""

    niceness: int
    everyone: CapacityLimiter
    tenants: dict[str, CapacityLimiter] = field(
        default_factory=lambda: defaultdict(lambda: CapacityLimiter(_AT_ONCE_FOR_A_TENANT))
    )
    idle: list[_Process] = field(default_factory=list)


class Offload:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._small = _Lane(0, CapacityLimiter(32))
        self._large = _Lane(10, CapacityLimiter(settings.max_large_calls))
        # So that a folder named `app` in the user's directory cannot shadow this package.
        os.environ["PYTHONSAFEPATH"] = "1"
        _START.set_forkserver_preload(_PRELOADED)

    def warm_up(self) -> None:
        def start() -> None:
            # The processes inherit this, and leave Ctrl-C to the server.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            with suppress(EOFError, OSError):
                self._small.idle.append(_Process(self._settings, self._small.niceness))

        threading.Thread(target=start, daemon=True).start()

    async def respond(
        self,
        request: Request,
        work: Callable[[Call], Reply],
        body: IO[bytes] | None = None,
        *,
        large: bool = False,
    ) -> Response:
        """Answer with `work`, which must be a module's own function or a `partial` of one."""
        tenant = request.state.tenant
        lane = self._large if large or (body and body.tell() > CHUNK_BYTES) else self._small
        gzip = "gzip" in request.headers.get("accept-encoding", "")
        order, answer = (work, tenant, logs.request_id.get(), gzip), spool()
        async with lane.tenants[tenant]:
            reply = await to_thread.run_sync(
                self._run, lane, order, body, answer, limiter=lane.everyone
            )
        if isinstance(reply, ProblemError):
            answer.close()
            raise reply
        headers = {**reply.headers, "Content-Length": str(answer.tell())}
        if answer.tell() > CHUNK_BYTES:
            return StreamingResponse(_chunks(answer), reply.status, headers, reply.media_type)
        return Response(b"".join(_chunks(answer)), reply.status, headers, reply.media_type)

    def _run(self, lane: _Lane, order: object, body: IO[bytes] | None, answer: IO[bytes]) -> Any:
        helper = self._take(lane)
        try:
            reply, small = helper.exchange(order, _chunks(body) if body else (), answer)
        except (EOFError, OSError):
            helper.connection.close()
            helper.process.join(5)
            # Native code aborts where Python would raise a MemoryError.
            if body and helper.process.exitcode == -signal.SIGABRT:
                return too_much_memory(self._settings)
            detail = "The process that was answering has died. Try again."
            return ProblemError(503, detail, headers={"Retry-After": "2"})
        if small and len(lane.idle) < _MOST_IDLE:
            lane.idle.append(helper)
        else:
            helper.connection.close()
        return reply

    def _take(self, lane: _Lane) -> _Process:
        with suppress(IndexError):
            # An idle process has nothing to say, unless it is the end of its file.
            while (helper := lane.idle.pop()).connection.poll():
                helper.connection.close()
            return helper
        return _Process(self._settings, lane.niceness)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
