"""Feeding a worker's area stages and fusion: from Faust when that is next, and else directly."""

import asyncio
from collections.abc import Mapping
from typing import Any

from gridsentry.engine.kafka.cluster import Cluster, Message, Place
from gridsentry.engine.kafka.direct import off_loop, reading_for
from gridsentry.engine.kafka.tasks import Task, decoded
from gridsentry.stages.fusion import Fusion
from gridsentry.stages.records import Frame, Incident, Levels

_MOST_MESSAGES = 200


class Follower:
    def __init__(self, cluster: Cluster, tasks: list[Task[Any]]) -> None:
        self._cluster = cluster
        self._tasks = {place: task for task in tasks for place in task.offsets}
        # How far to read directly, where Faust will not bring the next record.
        self._targets: dict[Place, int] = {}
        self._called = asyncio.Event()
        self._last_offsets = {place: task.offsets[place] for place, task in self._tasks.items()}

    def offer(self, message: Message) -> None:
        """A record that Faust has brought."""
        if (task := self._tasks.get(message.place)) is None:
            return
        if message.offset > task.offsets[message.place]:
            self._call(message.place, message.offset + 1)
        else:
            self._take(message)

    def hear_of(self, ends: Mapping[Place, int]) -> None:
        """Ends from a moment ago. A task that is not there, and has not moved, needs help."""
        for place, task in self._tasks.items():
            offset = task.offsets[place]
            if offset == self._last_offsets[place] and ends.get(place, offset) != offset:
                self._call(place, max(ends[place], offset + 1))
            self._last_offsets[place] = offset

    def _call(self, place: Place, end: int) -> None:
        self._targets[place] = max(self._targets.get(place, 0), end)
        self._called.set()

    def _take(self, message: Message) -> None:
        task = self._tasks[message.place]
        if message.offset >= task.offsets[message.place]:
            expected = (Levels, Incident) if isinstance(task.stage, Fusion) else (Frame,)
            task.take(message, decoded(message, *expected))

    def _behind(self) -> set[Place]:
        return {p for p, end in self._targets.items() if self._tasks[p].offsets[p] < end}

    async def run(self) -> None:
        while True:
            await self._called.wait()
            self._called.clear()
            if places := self._behind():
                await self._catch_up(places)

    async def _catch_up(self, places: set[Place]) -> None:
        """Until they are at their targets, or another falls behind."""
        async with reading_for(self._cluster, {p: [self._tasks[p]] for p in places}) as reader:
            while (behind := self._behind()) and behind <= places:
                for message in await off_loop(lambda: reader.read(0.1, _MOST_MESSAGES)):
                    self._take(message)
                    await asyncio.sleep(0)
            self._called.set()
            return
        # The tasks were moved, so their targets no longer hold.
        self._targets.clear()
