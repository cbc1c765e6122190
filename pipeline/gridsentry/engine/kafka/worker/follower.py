"""Feeding a worker's area stages and fusion: what is offered if it is next, else by reading."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from gridsentry.engine.kafka.client.cluster import Cluster, Message, TopicPartition
from gridsentry.engine.kafka.state.tasks import Task, decoded
from gridsentry.engine.kafka.worker.direct import off_loop, reading_for
from gridsentry.stages.fusion.stage import Fusion
from gridsentry.stages.records import Frame, Incident, Levels

# Long turns put the later stages first.
_TURN_SECONDS = 0.5


class Follower:
    def __init__(self, cluster: Cluster, tasks: list[Task[Any]]) -> None:
        self._cluster = cluster
        self._tasks = {partition: task for task in tasks for partition in task.offsets}
        # How far to read directly, where Faust will not bring the next record.
        self._targets: dict[TopicPartition, int] = {}
        self._called = asyncio.Event()
        self._last_offsets = {
            partition: task.offsets[partition] for partition, task in self._tasks.items()
        }

    def follows(self, partition: TopicPartition) -> bool:
        return partition in self._tasks

    def offer(self, message: Message) -> bool:
        """A record that Faust has brought. False if its task has had it already."""
        task = self._tasks.get(message.topic_partition)
        if task and message.offset < task.offsets[message.topic_partition]:
            return False
        if task and message.offset > task.offsets[message.topic_partition]:
            self._call(message.topic_partition, message.offset + 1)
        self.take_if_next(message)
        return True

    def take_if_next(self, message: Message) -> None:
        """A record that this worker has just written. Faust or a probe brings any other."""
        task = self._tasks.get(message.topic_partition)
        if task and message.offset == task.offsets[message.topic_partition]:
            self._take(message)

    def hear_of(self, ends: Mapping[TopicPartition, int]) -> None:
        """Ends from a moment ago. A task that stands past one has lost its records."""
        for partition, task in self._tasks.items():
            offset = task.offsets[partition]
            end, has_moved = ends.get(partition, offset), offset != self._last_offsets[partition]
            if offset < end or (offset > end and not has_moved):
                self._call(partition, max(end, offset + 1))
            self._last_offsets[partition] = offset

    def _call(self, partition: TopicPartition, end: int) -> None:
        self._targets[partition] = max(self._targets.get(partition, 0), end)
        self._called.set()

    def _take(self, message: Message) -> None:
        task = self._tasks[message.topic_partition]
        if message.offset >= task.offsets[message.topic_partition]:
            expected = (Levels, Incident) if isinstance(task.stage, Fusion) else (Frame,)
            task.take([message], decoded(message, *expected))

    def _is_behind(self) -> bool:
        return any(
            self._tasks[partition].offsets[partition] < end
            for partition, end in self._targets.items()
        )

    async def run(self) -> None:
        while True:
            await self._called.wait()
            if self._is_behind():
                await self._catch_up()
            self._targets.clear()
            self._called.clear()

    async def _catch_up(self) -> None:
        readers = {partition: [task] for partition, task in self._tasks.items()}
        async with reading_for(self._cluster, readers) as reader:
            while self._is_behind():
                messages, started = await off_loop(lambda: reader.read(0.1)), time.monotonic()
                for message in messages:
                    self._take(message)
                    if time.monotonic() > started + _TURN_SECONDS:
                        await asyncio.sleep(0)
                        started = time.monotonic()
