"""Long polls. However many callers wait, one task asks the database for all of them."""

import asyncio
import contextvars
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated

from anyio import to_thread
from pydantic import Field

from app.documents.document import Document
from app.store.database import UNAVAILABLE, Database
from app.store.items import Record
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
        # Set as the server shuts down, which would otherwise wait for every long poll.
        self.dismissed = False

    async def until_ended(self, job_id: str, timeout_s: float) -> None:
        waiter = _Waiter(job_id)
        self._waiting.add(waiter)
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll(), context=contextvars.Context())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(waiter.over.wait(), timeout_s)
        finally:
            self._waiting.discard(waiter)

    async def _poll(self) -> None:
        while self._waiting:
            shortest_s = time.monotonic() - max(waiter.since for waiter in self._waiting)
            # Among many callers one is always new, and the looks would take a good part of a core.
            least_s = _SHORTEST_PAUSE_S * len(self._waiting)
            await asyncio.sleep(min(max(shortest_s * _PAUSE_SHARE, least_s), _LONGEST_PAUSE_S))
            waiters = list(self._waiting)
            job_ids = {waiter.job_id for waiter in waiters}
            unfinished = set() if self.dismissed else await self._unfinished(job_ids)
            for waiter in waiters:
                if waiter.job_id not in unfinished:
                    waiter.over.set()
                    self._waiting.discard(waiter)

    async def _unfinished(self, job_ids: set[str]) -> set[str]:
        try:
            return await to_thread.run_sync(still_unfinished, self.database, job_ids)
        except UNAVAILABLE:
            # It may be back before the wait is over. If not, the caller's last look gets the 503.
            return job_ids


async def job_after_wait(waiters: Waiters, address: Address, waiting: Waiting) -> Record:
    job = await to_thread.run_sync(find, waiters.database, address)
    if waiting.wait and job.state in UNFINISHED:
        await waiters.until_ended(job.id, min(waiting.wait, LONGEST_WAIT_S))
        job = await to_thread.run_sync(find, waiters.database, address)
    return job
