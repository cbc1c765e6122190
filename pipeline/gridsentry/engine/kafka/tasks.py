"""A task: one stage, and how far it has read."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from gridsentry.engine.kafka.checkpoints import Checkpoint, latest_checkpoint
from gridsentry.engine.kafka.cluster import Message, Place
from gridsentry.engine.kafka.codec import UndecodableError, decode
from gridsentry.stages.records import Record, Rejected, Stage

_REJECTED_BYTES = 65536
_log = logging.getLogger("gridsentry")

_Stage = TypeVar("_Stage", bound=Stage)


def decoded(message: Message, *expected: type) -> Any:
    """The record, or its rejection."""
    try:
        return decode(message.value, *expected)
    except UndecodableError as error:
        return Rejected(str(error))


class Task(Generic[_Stage]):
    """`home` is the partition of the state topic that keeps its checkpoints."""

    def __init__(
        self,
        name: str,
        stage: _Stage,
        home: Place,
        sources: Sequence[Place],
        write: Callable[[Record], None],
    ) -> None:
        self.name, self.stage, self.home = name, stage, home
        self.offsets = dict.fromkeys(sources, 0)
        self._write = write
        self._number = 0
        self._changed = False

    def load(self, saved: Mapping[str, bytes]) -> None:
        try:
            checkpoint = latest_checkpoint(self.name, saved)
        except ValueError as fault:
            _log.warning("Starting from the oldest record: %s.", fault)
            return
        if checkpoint:
            self._number = checkpoint.number
            self.offsets = {place: checkpoint.offsets.get(place[0], 0) for place in self.offsets}
            self.stage.restore(checkpoint.stage)

    def take(self, message: Message, record: Any) -> None:
        """Step on a message's record, unless it has been seen. None only moves the offset."""
        place = (message.topic, message.partition)
        if message.offset < self.offsets[place]:
            return
        self.offsets[place], self._changed = message.offset + 1, True
        if record is None:
            return
        for output in [record] if isinstance(record, Rejected) else self.stage.step(record):
            if isinstance(output, Rejected):
                value = (message.value or b"")[:_REJECTED_BYTES]
                output = Rejected(output.reason, *place, message.offset, value)
            self._write(output)

    def tell(self, news: Any) -> None:
        """Step on an input that is on no topic."""
        for output in self.stage.step(news):
            self._changed = True
            self._write(output)

    def checkpoint(self) -> dict[str, bytes]:
        """The records to save, once all that it has written so far is delivered."""
        if not self._changed:
            return {}
        self._number, self._changed = self._number + 1, False
        offsets = {topic: offset for (topic, _), offset in self.offsets.items()}
        return Checkpoint(self._number, offsets, self.stage.snapshot()).to_records(self.name)
