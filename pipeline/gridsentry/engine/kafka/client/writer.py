"""Writing records."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka import (
    KafkaException,
    Producer,
)

from gridsentry.engine.kafka.client.cluster import Cluster, Message, TopicPartition
from gridsentry.errors import GridSentryError


class Writer:
    """An idempotent producer: it writes each record once and in order, or raises.

    `on_written` gets each record that the cluster has taken, in the thread that calls `attend` or
    `flush`.
    """

    def __init__(
        self,
        cluster: Cluster,
        timeout: float = 300.0,
        on_written: Callable[[Message], None] | None = None,
    ) -> None:
        self._address, self._on_written = cluster.address, on_written
        self._failure: object = None
        self._sent, self._written = Counter[TopicPartition](), Counter[TopicPartition]()
        self._producer = Producer(
            {
                **cluster.client_settings,
                "enable.idempotence": True,
                "acks": "all",
                "linger.ms": 0 if on_written else 1,
                "message.timeout.ms": int(timeout * 1000),
                "queue.buffering.max.kbytes": 65536,
                "delivery.report.only.error": on_written is None,
                "on_delivery": self._on_delivery,
            }
        )

    def _on_delivery(self, error: Any, raw: Any) -> None:
        if error:
            self._failure = self._failure or f"{raw.topic()}: {error.str()}"
        elif self._on_written:
            self._written[raw.topic(), raw.partition()] += 1
            # A retry that the broker recognised as a duplicate has no offset.
            if raw.offset() is not None:
                self._on_written(Message(raw.topic(), raw.partition(), raw.offset(), raw.value()))

    def _check(self) -> None:
        if self._failure:
            raise GridSentryError(f"{self._address} did not take a record for {self._failure}")

    def send(self, partition: TopicPartition, key: str, value: bytes, headers: Any = None) -> None:
        while True:
            self._check()
            try:
                self._producer.produce(partition[0], value, key, partition[1], headers=headers)
                self._sent[partition] += 1
                return
            except BufferError:
                self._producer.poll(0.05)
            except KafkaException as error:
                self._failure = f"{partition[0]}: {error.args[0].str()}"

    def receipt(self) -> Callable[[], bool]:
        """Return a function that tells whether all sent so far is written. Needs `on_written`."""
        sent = self._sent.copy()
        return lambda: all(self._written[partition] >= count for partition, count in sent.items())

    def attend(self, timeout: float = 0.0) -> None:
        """Process delivery reports, and raise if a record has failed."""
        with self._noting_failure():
            self._producer.poll(timeout)

    def flush(self, timeout: float = float("inf")) -> bool:
        """Wait up to `timeout` seconds, and return whether all that was sent is delivered."""
        deadline = time.monotonic() + timeout
        with self._noting_failure():
            while (left := self._producer.flush(0.2)) and time.monotonic() < deadline:
                self._check()
        return not left

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """Raise for any failure. A producer that may write nowhere gets no delivery report."""
        try:
            yield
        except KafkaException as error:
            self._failure = self._failure or f"any topic: {error.args[0].str()}"
        self._check()
