"""What the routes work with."""

from collections.abc import Callable
from typing import Annotated, Protocol, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, Request

from app.api.waiting import Waiters
from app.settings import Settings
from app.store import keys
from app.store.database import Database

_HEAVY_AT_ONCE = 4
T = TypeVar("T")


class Doorbell(Protocol):
    """The way to the workers."""

    def ring(self) -> None:
        """Tell them that there is work. It neither blocks nor fails."""

    def works(self) -> bool: ...

    def close(self) -> None: ...


class Service:
    def __init__(self, settings: Settings, database: Database, doorbell: Doorbell | None) -> None:
        self.settings = settings
        self.database = database
        self.doorbell = doorbell
        self.waiters = Waiters(database)
        self._heavy = CapacityLimiter(_HEAVY_AT_ONCE)
        self._keyed = settings.deployed

    def needs_key(self) -> bool:
        """Always when deployed; in the embedded mode, from the moment that a key is created."""
        self._keyed = self._keyed or keys.has_keys(self.database)
        return self._keyed

    async def heavy(self, work: Callable[[], T]) -> T:
        """Parse or render on a few threads of their own, which status calls never queue for."""
        return await to_thread.run_sync(work, limiter=self._heavy)


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Services = Annotated[Service, Depends(_service)]
