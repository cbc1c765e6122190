"""Feeding a worker's concentrators from the telemetry topics, with the broker's clock."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from gridsentry.engine.kafka.cluster import Cluster, Message, Place, Reader, reading
from gridsentry.engine.kafka.tasks import Task, decoded
from gridsentry.engine.kafka.topics import Topics
from gridsentry.stages.concentrator import Concentrator
from gridsentry.stages.records import Arrival, Border, Clock, Mark, Rejected, Telemetry
from gridsentry.times import NEVER

_POLL_SECONDS = 0.05
_PROBE_SECONDS = 0.2
# With this many values waiting, read only the topic that is furthest behind.
_MOST_BACKLOG = 1_500_000

_Result = TypeVar("_Result")


async def off_loop(call: Callable[[], _Result]) -> _Result:
    """Run a blocking call in a thread. If cancelled, let it end before its client is closed."""
    running = asyncio.ensure_future(asyncio.to_thread(call))
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await asyncio.wait([running])
        raise


class Intake:
    def __init__(self, cluster: Cluster, topics: Topics, tasks: list[Task[Concentrator]]) -> None:
        self._cluster, self._tasks = cluster, tasks
        self._area_of = {
            place: source
            for task in tasks
            for source, place in topics.inputs_of(task.home[1]).items()
            if place in task.offsets
        }
        self._borders = topics.name("borders")
        self._readers = {p: [task for task in tasks if p in task.offsets] for p in self._area_of}
        self._next = {p: min(task.offsets[p] for task in self._readers[p]) for p in self._area_of}
        self._read_through = dict.fromkeys(self._area_of.values(), NEVER)
        # The broker's clock less our monotonic one, from below. Our wall clock may be wrong.
        self._broker_lead: int | None = None

    async def run(self) -> None:
        with reading(self._cluster, self._next) as reader:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._probe_ends())
                while True:
                    for message in await off_loop(lambda: reader.read(_POLL_SECONDS)):
                        self._take(message)
                    clock = Clock(self._read_through)
                    for task in self._tasks:
                        task.tell(clock)
                    self._hold_back(reader)

    def _take(self, message: Message) -> None:
        place = (message.topic, message.partition)
        is_border, area = message.topic == self._borders, self._area_of[place]
        record = decoded(message, Border) if is_border else decoded(message, Telemetry, Mark)
        for task in self._readers[place]:
            if not isinstance(record, Rejected):
                task.take(message, Arrival(area, record, message.clock))
            else:
                task.take(message, record if is_border or task.stage.own_area == area else None)
        self._next[place], self._read_through[area] = message.offset + 1, message.clock
        lead = message.clock - time.monotonic_ns() // 1000
        self._broker_lead = max(lead, self._broker_lead or lead)

    async def _probe_ends(self) -> None:
        """Only the broker can say that a topic is read to its end: we may have been frozen."""
        while True:
            asked = time.time_ns() // 1000
            if self._broker_lead is not None:
                asked = time.monotonic_ns() // 1000 + self._broker_lead
            ends = await off_loop(lambda: self._cluster.ends(list(self._next), patience=1.0))
            await asyncio.sleep(_PROBE_SECONDS)
            for place, end in ends.items():
                if self._next[place] >= end:
                    area = self._area_of[place]
                    self._read_through[area] = max(self._read_through[area], asked)

    def _hold_back(self, reader: Reader) -> None:
        wanted: set[Place] = set(self._area_of)
        if sum(task.stage.backlog for task in self._tasks) > _MOST_BACKLOG:
            wanted = {min(wanted, key=lambda place: self._read_through[self._area_of[place]])}
        reader.read_only(wanted)
