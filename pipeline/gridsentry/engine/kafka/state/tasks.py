"""A task: one stage, and how far it has read."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gridsentry.engine.kafka.client.cluster import Message, TopicPartition
from gridsentry.engine.kafka.state.checkpoints import Checkpoint
from gridsentry.engine.kafka.wire.codec import UndecodableError, decode
from gridsentry.stages.records import Incident, Record, Rejected, Stage
from gridsentry.times import now

CONCENTRATOR, AREA, FUSION = "concentrator", "area", "fusion"

_REJECTED_BYTES = 65536
# A large state is saved less often, so that saving costs about this much a task.
_SAVED_BYTES_A_SECOND = 200_000
_LONGEST_UNSAVED_SECONDS = 10.0
_log = logging.getLogger("gridsentry")

_Stage = TypeVar("_Stage", bound=Stage)


def task_name(kind: str, partition: int = 0) -> str:
    """The key of its checkpoints and its progress."""
    return f"{kind}-{partition}"


def decoded(message: Message, *expected: type) -> Any:
    """The record, or its rejection."""
    try:
        return decode(message.value, *expected)
    except UndecodableError as error:
        return Rejected(str(error))


def _rejection(rejected: Rejected, message: Message) -> Rejected:
    value = (message.value or b"")[:_REJECTED_BYTES]
    return Rejected(rejected.reason, *message.topic_partition, message.offset, value)


@dataclass(frozen=True)
class Role:
    """`home` keeps the task's checkpoints. `sources` has each partition that it reads, by area."""

    kind: str
    area: str
    home: TopicPartition
    sources: Mapping[TopicPartition, str]

    @property
    def name(self) -> str:
        return task_name(self.kind, self.home[1])


class Task(Generic[_Stage]):
    def __init__(
        self,
        role: Role,
        stage: _Stage,
        offsets: dict[TopicPartition, int],
        write: Callable[[Record], None],
        saves: int = 0,
    ) -> None:
        self.role, self.stage, self.offsets = role, stage, offsets
        self.counts = Counter[str]()
        self.saved_bytes = 0
        self._write, self._saves = write, saves
        self._changed, self._saved_at = True, -math.inf

    def take(self, messages: Sequence[Message], record: Any) -> None:
        """Step on these messages' record, unless they were seen. None only moves the offset."""
        partition, offset = messages[-1].topic_partition, messages[-1].offset
        if offset < self.offsets[partition]:
            return
        self.offsets[partition], self._changed = offset + 1, True
        if record is None:
            return
        self.counts["read"] += len(messages)
        for output in [record] if isinstance(record, Rejected) else self.stage.step(record):
            self._send(_rejection(output, messages[-1]) if isinstance(output, Rejected) else output)

    def tell(self, news: Any) -> None:
        """Step on an input that is on no topic."""
        for output in self.stage.step(news):
            self._changed = True
            self._send(output)

    def _send(self, output: Record) -> None:
        self.counts["rejected" if isinstance(output, Rejected) else "written"] += 1
        self._write(output)

    def confine(self, partition: TopicPartition, span: range) -> None:
        """Go on from the oldest record if the next one is no longer on the broker."""
        offset, topic = self.offsets[partition], partition[0]
        if span.start <= offset <= span.stop:
            return
        summary = f"{span.start - offset:,} records of {topic} were deleted before they were read"
        if offset > span.stop:
            summary = f"{topic} has lost its latest records, or was made anew"
        self.report(self.role.sources[partition], f"lost {topic}", summary)
        self.offsets[partition], self._changed = span.start, True

    def report(self, area: str, cause: str, summary: str) -> None:
        _log.warning("%s.", summary)
        self._send(Incident(area, cause, summary, now()))

    @property
    def next_offsets(self) -> dict[str, int]:
        return {topic: offset for (topic, _), offset in self.offsets.items()}

    def checkpoint(self, *, last: bool = False) -> dict[str, bytes]:
        """The records to save, if any are due, once all that it has written is delivered."""
        rest = min(self.saved_bytes / _SAVED_BYTES_A_SECOND, _LONGEST_UNSAVED_SECONDS)
        # The last is saved even if unchanged, since the one before may have been called off.
        if not (last or (self._changed and time.monotonic() >= self._saved_at + rest)):
            return {}
        self._saves, self._changed, self._saved_at = self._saves + 1, False, time.monotonic()
        saved = Checkpoint(self._saves, self.next_offsets, self.stage.snapshot())
        records = saved.to_records(self.role.name)
        self.saved_bytes = sum(map(len, records.values()))
        return records
