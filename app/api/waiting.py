"""Long polls. Postgres says when a job ends. Failing that, one task asks for all who wait."""

import asyncio
import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

from anyio import to_thread
from pydantic import Field

from app.documents.document import Document
from app.store.database import UNAVAILABLE, Database
from app.store.endings import Listener
from app.store.items import ID, Record
from app.store.jobs import Address, find, still_unfinished
from app.store.tables import UNFINISHED

# The pause grows with the wait, so that it adds about 1% to a job of any length.
_PAUSE_SHARE = 0.02
_SHORTEST_PAUSE_S = 0.008
_LONGEST_PAUSE_S = 0.2
LONGEST_WAIT_S = 60.0


class Waiting(Document):
    wait: Annotated[float, Field(ge=0)] = 0
    """Seconds for which to hold the answer unless the job ends. More than 60 counts as 60."""


@dataclass(eq=False)
class _Waiter:
    job_id: str
    since: float = field(default_factory=time.monotonic)
    over: asyncio.Event = field(default_factory=asyncio.Event)


class Waiters:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._waiting: set[_Waiter] = set()
        self._poller: asyncio.Task[None] | None = None
        self._listener = Listener(database)
        self._dismissed = False

    def listen(self) -> None:
        loop = asyncio.get_running_loop()
        self._listener.start(lambda job_id: loop.call_soon_threadsafe(self._wake, job_id))

    def dismiss(self) -> None:
        """A server that shuts down would otherwise wait for every long poll."""
        self._dismissed = True
        self._listener.close()

    @contextmanager
    def watching(self, job_id: str) -> Iterator[asyncio.Event]:
        """Yield an event that is set once the job has ended, or is gone."""
        waiter = _Waiter(job_id)
        self._waiting.add(waiter)
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll(), context=contextvars.Context())
        try:
            yield waiter.over
        finally:
            self._waiting.discard(waiter)

    def _wake(self, job_id: str) -> None:
        for waiter in self._waiting:
            if waiter.job_id == job_id:
                waiter.over.set()

    def _pause_s(self) -> float:
        if self._listener.listening:
            return _LONGEST_PAUSE_S
        shortest_s = time.monotonic() - max(waiter.since for waiter in self._waiting)
        # Among many callers one is always new, and the looks would take a good part of a core.
        least_s = _SHORTEST_PAUSE_S * len(self._waiting)
        return min(max(shortest_s * _PAUSE_SHARE, least_s), _LONGEST_PAUSE_S)

    async def _poll(self) -> None:
        while self._waiting:
            await asyncio.sleep(self._pause_s())
            waiters = list(self._waiting)
            job_ids = {waiter.job_id for waiter in waiters}
            unfinished = await self._unfinished(job_ids)
            for waiter in waiters:
                if waiter.job_id not in unfinished:
                    waiter.over.set()
                    self._waiting.discard(waiter)

    async def _unfinished(self, job_ids: set[str]) -> set[str]:
        if self._dismissed or not job_ids:
            return set()
        try:
            return await to_thread.run_sync(still_unfinished, self.database, job_ids)
        except UNAVAILABLE:
            # It may be back before the wait is over. If not, the caller's last look gets the 503.
            return job_ids


async def job_after_wait(waiters: Waiters, address: Address, waiting: Waiting) -> Record:
    look = partial(to_thread.run_sync, find, waiters.database, address)
    # What is no id has no job to wait for, and must not get into the poll of all the others.
    if waiting.wait and ID.fullmatch(address.id):
        # Before the first look, so that an end just after it is heard.
        with waiters.watching(address.id) as over:
            if (job := await look()).state not in UNFINISHED:
                return job
            with suppress(TimeoutError):
                await asyncio.wait_for(over.wait(), min(waiting.wait, LONGEST_WAIT_S))
    return await look()
