"""The HTTP server around the application."""

import gc
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

import uvicorn

from app.api.application import create_app
from app.api.service import Dispatcher, Service
from app.settings import Settings
from app.store.database import Database


class _Server(uvicorn.Server):
    def __init__(self, service: Service, on_start: Callable[[], None]) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            # Longer than the usual load balancers', which must be the ones to hang up.
            timeout_keep_alive=75,
            timeout_graceful_shutdown=10,
        )
        super().__init__(config)
        self._service = service
        self._on_start = on_start

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # What is loaded by now stays, so no collection need stall a request to look through it.
        gc.freeze()
        gc.enable()
        self._service.waiters.listen()
        self._on_start()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._service.waiters.dismiss()
        super().handle_exit(sig, frame)


def serve(
    settings: Settings,
    database: Database,
    dispatcher: Dispatcher,
    listener: socket.socket,
    on_start: Callable[[], None],
) -> None:
    """Answer requests until SIGINT or SIGTERM."""
    # A status call needs the GIL many times, and a busy thread gives it up only so often.
    sys.setswitchinterval(0.0005)
    with suppress(KeyboardInterrupt):
        _Server(Service(settings, database, dispatcher), on_start).run([listener])
