"""What the routes work with."""

from typing import Annotated, Protocol

from fastapi import Depends, Request

from app.api.offload.lanes import Offload
from app.api.waiting import Waiters
from app.settings import Settings
from app.store import keys
from app.store.database import Database


class Dispatcher(Protocol):
    """The way to the workers."""

    def wake(self) -> None:
        """Have new work sent to them. It neither blocks nor fails."""

    def fault(self) -> str | None:
        """Say why work cannot reach them, if it cannot."""


class Service:
    def __init__(self, settings: Settings, database: Database, dispatcher: Dispatcher) -> None:
        self.settings = settings
        self.database = database
        self.dispatcher = dispatcher
        self.waiters = Waiters(database)
        self.offload = Offload(settings, database)
        self._keyed = settings.deployed

    def needs_key(self) -> bool:
        """Always when deployed; in the embedded mode, from the moment that a key is created."""
        self._keyed = self._keyed or keys.has_keys(self.database)
        return self._keyed


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Services = Annotated[Service, Depends(_service)]
