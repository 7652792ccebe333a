"""The server's side: which call may run now, and passing it to a process and back."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from multiprocessing.connection import Connection
from tempfile import SpooledTemporaryFile
from typing import IO

from anyio import CapacityLimiter, to_thread
from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from app import logs
from app.api.offload.calls import CHUNK_BYTES, Call, Reply
from app.api.offload.forks import Forker
from app.api.problems import ProblemError
from app.settings import Settings
from app.store.database import Database

_AT_ONCE_FOR_A_TENANT = 2
_SMALL_AT_ONCE = 32
_MOST_IDLE = 2

log = logging.getLogger(__name__)


def spool() -> IO[bytes]:
    return SpooledTemporaryFile(CHUNK_BYTES)


def _exchange(
    process: Connection, order: object, body: Iterable[bytes], answer: IO[bytes]
) -> tuple[Reply | ProblemError, bool]:
    """Return the reply without its body, and whether the process is still small."""
    process.send(order)
    for chunk in chain(body, [b""]):
        process.send_bytes(chunk)
    while chunk := process.recv_bytes():
        answer.write(chunk)
    outcome: tuple[Reply | ProblemError, bool] = process.recv()
    return outcome


@dataclass
class _Lane:
    """Small work has a lane to itself, so it never waits for anyone's large work."""

    niceness: int
    everyone: CapacityLimiter
    tenants: dict[str, CapacityLimiter] = field(
        default_factory=lambda: defaultdict(lambda: CapacityLimiter(_AT_ONCE_FOR_A_TENANT))
    )
    idle: list[Connection] = field(default_factory=list)


class Offload:
    def __init__(self, settings: Settings, database: Database) -> None:
        self._forker = Forker(settings, database)
        self._small = _Lane(0, CapacityLimiter(_SMALL_AT_ONCE), idle=[self._forker.fork(0)])
        self._large = _Lane(10, CapacityLimiter(settings.max_large_calls))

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

    def _run(
        self, lane: _Lane, order: object, body: IO[bytes] | None, answer: IO[bytes]
    ) -> Reply | ProblemError:
        process, small = self._take(lane), False
        try:
            reply, small = _exchange(process, order, _chunks(body) if body else (), answer)
        except (EOFError, OSError) as error:
            log.error("A call was cut off: %r", error)
            detail = "The process that was answering has died, or its disk is full. Try again."
            reply = ProblemError(503, detail, headers={"Retry-After": "2"})
        if small and len(lane.idle) < _MOST_IDLE:
            lane.idle.append(process)
        else:
            process.close()
        return reply

    def _take(self, lane: _Lane) -> Connection:
        with suppress(IndexError):
            # An idle process has nothing to say, unless it is the end of its file.
            while (process := lane.idle.pop()).poll():
                process.close()
            return process
        return self._forker.fork(lane.niceness)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
