"""The Celery application, and its one message: "there is work in the database".

The message goes to every worker and carries nothing, so it can be lost or repeated at no cost.
"""

import logging
import threading

from celery import Celery
from kombu.common import Broadcast
from kombu.entity import Exchange
from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

TASK = "voltreserve.solve_runs"
CHANNEL = "voltreserve.work"
_PATIENCE_S = 2.0

log = logging.getLogger(__name__)


def celery_app(broker_url: str) -> Celery:
    app = Celery("voltreserve", broker=broker_url, set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_transport_options={
            "socket_connect_timeout": _PATIENCE_S,
            "socket_timeout": 5 * _PATIENCE_S,
            "socket_keepalive": True,
        },
        task_ignore_result=True,
        task_queues=[Broadcast(CHANNEL)],
        task_default_queue=CHANNEL,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_enable_remote_control=False,
        # No limit: the database shares out the work, so no message waits behind another.
        worker_prefetch_multiplier=0,
    )
    return app


class BrokerDoorbell:
    """Tells the workers from a thread of its own, so that no request waits for the broker."""

    def __init__(self, broker_url: str) -> None:
        self._app = celery_app(broker_url)
        self._redis = Redis.from_url(
            broker_url,
            socket_connect_timeout=_PATIENCE_S,
            socket_timeout=_PATIENCE_S,
            retry=Retry(NoBackoff(), 1),
        )
        self._wanted = threading.Event()
        # The first message loads half of Celery, which the first job should not wait for.
        self._wanted.set()
        threading.Thread(target=self._keep_sending, daemon=True).start()

    def ring(self) -> None:
        self._wanted.set()

    def works(self) -> bool:
        try:
            return bool(self._redis.ping())
        except RedisError:
            return False

    def close(self) -> None:
        self._redis.close()

    def send(self) -> None:
        # Undeclared, an exchange is taken to be direct, and no worker would hear the message.
        exchange = Exchange(CHANNEL, type="fanout")
        self._app.send_task(
            TASK,
            exchange=exchange,
            routing_key=CHANNEL,
            declare=[exchange],
            retry_policy={"max_retries": 1},
        )

    def _keep_sending(self) -> None:
        while self._wanted.wait():
            self._wanted.clear()
            try:
                self.send()
            except Exception as error:
                log.warning("The broker is unavailable, so work waits for a sweep: %s", error)
