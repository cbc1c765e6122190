"""Reaching a Kafka cluster: one place for the clients' settings, a writer and a reader."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from gridsentry.addresses import parse_address
from gridsentry.engine.kafka.security import PREFIX, Security
from gridsentry.errors import GridSentryError, InputError, UnreachableError

PATIENCE_SECONDS = 6.0

# The client wants a group's name even when it joins none.
NO_GROUP = "gridsentry-direct"
_log = logging.getLogger("gridsentry")
# With the broker down, librdkafka writes twenty lines a second. They go here, unseen by default.
_client_log = logging.getLogger("librdkafka")
_client_log.addHandler(logging.NullHandler())

Place = tuple[str, int]


class Message(NamedTuple):
    """`clock` is the record's Kafka timestamp, in microseconds."""

    topic: str
    partition: int
    offset: int
    value: bytes | None
    clock: int = 0
    key: bytes | None = None

    @property
    def place(self) -> Place:
        return self.topic, self.partition


class OutOfRangeError(Exception):
    """The broker no longer has the record that an `exact` reader needs next."""


@dataclass
class Cluster:
    """`address` is HOST:PORT, or several of those with commas between."""

    address: str
    security: Security = field(default_factory=Security.from_environment)

    def __post_init__(self) -> None:
        for part in self.address.split(","):
            parse_address(part, "--broker")
        self._refusals: list[str] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A child process reads the secrets for itself."""
        return Cluster, (self.address,)

    @property
    def client_settings(self) -> dict[str, Any]:
        return {
            "bootstrap.servers": self.address,
            "logger": _client_log,
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            **self.security.for_librdkafka(),
        }

    @cached_property
    def admin(self) -> AdminClient:
        refusals = self._refusals

        def note(error: Any) -> None:
            if error.code() in (KafkaError._AUTHENTICATION, KafkaError._SSL):
                refusals[:] = [error.str().partition(": ")[2]]

        return AdminClient({**self.client_settings, "error_cb": note})

    def partition_counts(self, patience: float = PATIENCE_SECONDS) -> dict[str, int]:
        """For every topic. This is also how a command finds that the broker is not there."""
        try:
            topics = self.admin.list_topics(timeout=patience).topics
        except KafkaException:
            self.admin.poll(0)
            raise InputError(self._why_no_answer()) from None
        return {name: len(topic.partitions) for name, topic in topics.items()}

    def _why_no_answer(self) -> str:
        if self._refusals:
            why = self._refusals[0]
            return f"The connection to {self.address} was refused: {why}. Check {PREFIX}*."
        return (
            f"No Kafka broker answers at {self.address}. Check the address and any TLS or SASL"
            " settings, or start one with `gridsentry broker`."
        )

    def ends(self, places: list[Place], patience: float = PATIENCE_SECONDS) -> dict[Place, int]:
        """The offset after each partition's last record, for those that answer."""
        return self._offsets(places, OFFSET_END, patience)

    def spans(self, places: list[Place]) -> dict[Place, range]:
        """The offsets that each partition holds. It waits for one that has no leader yet."""
        deadline = time.monotonic() + 2 * PATIENCE_SECONDS
        while time.monotonic() < deadline:
            starts, ends = self._offsets(places, OFFSET_BEGINNING, 2.0), self.ends(places, 2.0)
            if len(starts) == len(ends) == len(places):
                return {place: range(starts[place], ends[place]) for place in places}
            time.sleep(0.1)
        raise UnreachableError(f"{self.address} does not serve {places[0][0]}. Is a broker down?")

    @cached_property
    def _asker(self) -> Consumer:
        # The admin client's ListOffsets is refused for any partition whose leader has ever changed.
        return Consumer({**self.client_settings, "group.id": NO_GROUP})

    def _offsets(self, places: list[Place], which: int, patience: float) -> dict[Place, int]:
        asker, wanted = self._asker, [TopicPartition(*place, which) for place in places]
        try:
            answers = asker.offsets_for_times(wanted, patience) if wanted else []
        except KafkaException:
            # It would go on believing for minutes that a topic is missing.
            vars(self).pop("_asker", None)
            return {}
        # This hands on the client's log, which would otherwise pile up.
        asker.poll(0)
        return {(p.topic, p.partition): p.offset for p in answers if not p.error and p.offset >= 0}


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
        self._producer.poll(0)
        self._check()

    def flush(self, patience: float = float("inf")) -> bool:
        """Whether all that was sent has been delivered in that many seconds."""
        deadline = time.monotonic() + patience
        while (left := self._producer.flush(0.2)) and time.monotonic() < deadline:
            self._check()
        self._check()
        return not left


class Reader:
    """Reads partitions from given offsets, outside any group.

    Unless it is `exact`, it goes on from the oldest record when the next one is gone.
    """

    def __init__(
        self, cluster: Cluster, offsets: Mapping[Place, int], *, exact: bool = False
    ) -> None:
        self._offsets = dict(offsets)
        self._address, self._unreachable = cluster.address, False
        self._paused = set[Place]()
        self._consumer = Consumer(
            {
                **cluster.client_settings,
                "group.id": NO_GROUP,
                "enable.auto.commit": False,
                "auto.offset.reset": "error" if exact else "earliest",
                "fetch.wait.max.ms": 100,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": 16384,
                "error_cb": self._note_error,
            }
        )
        self._consumer.assign(
            [
                TopicPartition(*place, offset if offset or exact else OFFSET_BEGINNING)
                for place, offset in offsets.items()
            ]
        )

    def _note_error(self, _: object) -> None:
        if not self._unreachable:
            _log.warning("Lost touch with %s; trying again.", self._address)
        self._unreachable = True

    def read(self, patience: float, most: int = 5000) -> list[Message]:
        """What has come, as soon as anything has."""
        first = self._consumer.poll(patience)
        batch = [first, *self._consumer.consume(most - 1, 0)] if first is not None else []
        messages = [_message(raw) for raw in batch if not raw.error()]
        if len(messages) < len(batch) and any(map(_is_out_of_range, batch)):
            raise OutOfRangeError
        self._unreachable = self._unreachable and not messages
        return messages

    def positions(self) -> dict[Place, int]:
        """The next offsets. They also pass the markers that a transactional producer leaves."""
        parts = self._consumer.position([TopicPartition(*place) for place in self._offsets])
        return self._offsets | {(p.topic, p.partition): p.offset for p in parts if p.offset >= 0}

    def read_only(self, places: set[Place]) -> None:
        """Hold the other partitions back."""
        if (paused := self._offsets.keys() - places) == self._paused:
            return
        self._consumer.pause([TopicPartition(*place) for place in paused - self._paused])
        self._consumer.resume([TopicPartition(*place) for place in self._paused - paused])
        self._paused = paused

    def close(self) -> None:
        self._consumer.close()


def _is_out_of_range(raw: Any) -> bool:
    return bool(raw.error() and raw.error().code() == KafkaError._AUTO_OFFSET_RESET)


def _message(raw: Any) -> Message:
    clock = raw.timestamp()[1] * 1000
    return Message(raw.topic(), raw.partition(), raw.offset(), raw.value(), clock, raw.key())


@contextmanager
def reading(cluster: Cluster, offsets: Mapping[Place, int]) -> Iterator[Reader]:
    reader = Reader(cluster, offsets)
    try:
        yield reader
    finally:
        reader.close()
