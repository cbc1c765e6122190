"""Feeding a worker's area stages and fusion: what is offered if it is next, else by reading."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from gridsentry.engine.kafka.client.cluster import Cluster, Message, Place
from gridsentry.engine.kafka.state.tasks import Task, decoded
from gridsentry.engine.kafka.worker.direct import off_loop, reading_for
from gridsentry.stages.fusion.stage import Fusion
from gridsentry.stages.records import Frame, Incident, Levels

# Long turns put the later stages first.
_TURN_SECONDS = 0.5


class Follower:
    def __init__(self, cluster: Cluster, tasks: list[Task[Any]]) -> None:
        self._cluster = cluster
        self._tasks = {place: task for task in tasks for place in task.offsets}
        # How far to read directly, where Faust will not bring the next record.
        self._targets: dict[Place, int] = {}
        self._called = asyncio.Event()
        self._last_offsets = {place: task.offsets[place] for place, task in self._tasks.items()}

    def follows(self, place: Place) -> bool:
        return place in self._tasks

    def offer(self, message: Message) -> bool:
        """A record that Faust has brought. False if its task has had it already."""
        task = self._tasks.get(message.place)
        if task and message.offset < task.offsets[message.place]:
            return False
        if task and message.offset > task.offsets[message.place]:
            self._call(message.place, message.offset + 1)
        self.take_if_next(message)
        return True

    def take_if_next(self, message: Message) -> None:
        """A record that this worker has just written. Faust or a probe brings any other."""
        task = self._tasks.get(message.place)
        if task and message.offset == task.offsets[message.place]:
            self._take(message)

    def hear_of(self, ends: Mapping[Place, int]) -> None:
        """Ends from a moment ago. A task that stands past one has lost its records."""
        for place, task in self._tasks.items():
            offset = task.offsets[place]
            end, has_moved = ends.get(place, offset), offset != self._last_offsets[place]
            if offset < end or (offset > end and not has_moved):
                self._call(place, max(end, offset + 1))
            self._last_offsets[place] = offset

    def _call(self, place: Place, end: int) -> None:
        self._targets[place] = max(self._targets.get(place, 0), end)
        self._called.set()

    def _take(self, message: Message) -> None:
        task = self._tasks[message.place]
        if message.offset >= task.offsets[message.place]:
            expected = (Levels, Incident) if isinstance(task.stage, Fusion) else (Frame,)
            task.take([message], decoded(message, *expected))

    def _is_behind(self) -> bool:
        return any(self._tasks[place].offsets[place] < end for place, end in self._targets.items())

    async def run(self) -> None:
        while True:
            await self._called.wait()
            if self._is_behind():
                await self._catch_up()
            self._targets.clear()
            self._called.clear()

    async def _catch_up(self) -> None:
        readers = {place: [task] for place, task in self._tasks.items()}
        async with reading_for(self._cluster, readers) as reader:
            while self._is_behind():
                messages, started = await off_loop(lambda: reader.read(0.1)), time.monotonic()
                for message in messages:
                    self._take(message)
                    if time.monotonic() > started + _TURN_SECONDS:
                        await asyncio.sleep(0)
                        started = time.monotonic()
