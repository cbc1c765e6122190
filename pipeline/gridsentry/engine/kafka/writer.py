"""Writing records."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka import (
    KafkaException,
    Producer,
)

from gridsentry.engine.kafka.cluster import Cluster, Place
from gridsentry.errors import GridSentryError


class Writer:
    """Writes in order and exactly once per send, or fails."""

    def __init__(self, cluster: Cluster, patience: float = 300.0) -> None:
        self._address = cluster.address
        self._failure: object = None
        self._producer = Producer(
            {
                **cluster.client_settings,
                "enable.idempotence": True,
                "acks": "all",
                "linger.ms": 1,
                "message.timeout.ms": int(patience * 1000),
                "queue.buffering.max.kbytes": 65536,
                "delivery.report.only.error": True,
                "on_delivery": self._note_failure,
            }
        )

    def _note_failure(self, error: Any, message: Any) -> None:
        self._failure = self._failure or f"{message.topic()}: {error.str()}"

    def _check(self) -> None:
        if self._failure:
            raise GridSentryError(f"{self._address} did not take a record for {self._failure}")

    def send(self, place: Place, key: str, value: bytes, headers: Any = None) -> None:
        while True:
            self._check()
            try:
                self._producer.produce(place[0], value, key, place[1], headers=headers)
                return
            except BufferError:
                self._producer.poll(0.05)
            except KafkaException as error:
                self._failure = f"{place[0]}: {error.args[0].str()}"

    def attend(self) -> None:
        """For a sender that seldom flushes: hear of any failure."""
        with self._noting_failure():
            self._producer.poll(0)

    def flush(self, patience: float = float("inf")) -> bool:
        """Whether all that was sent has been delivered in that many seconds."""
        deadline = time.monotonic() + patience
        with self._noting_failure():
            while (left := self._producer.flush(0.2)) and time.monotonic() < deadline:
                self._check()
        return not left

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """A producer that may write nowhere raises, and reports no delivery."""
        try:
            yield
        except KafkaException as error:
            self._failure = self._failure or f"any topic: {error.args[0].str()}"
        self._check()
