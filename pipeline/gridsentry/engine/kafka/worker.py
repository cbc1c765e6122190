"""The worker: Faust gives it partitions, their records and their saved state.

Faust's own offsets and per-record table writes can lose or repeat work across a crash, so the
offset in each checkpoint is the authority, and whatever Faust skips is read directly.
"""

import asyncio
import logging
import signal
import tempfile
import uuid
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

import faust
import mode

from gridsentry.engine.kafka.cluster import Cluster, Message, Place, Writer, reading
from gridsentry.engine.kafka.intake import Intake, off_loop
from gridsentry.engine.kafka.tasks import Task, decoded
from gridsentry.engine.kafka.topics import Topics
from gridsentry.engine.local import warm_up
from gridsentry.errors import GridSentryError
from gridsentry.site.plan import Plan
from gridsentry.stages.area import AreaStage
from gridsentry.stages.concentrator import Concentrator
from gridsentry.stages.fusion import Fusion
from gridsentry.stages.records import Frame, Levels

_CHECKPOINT_SECONDS = 1.0
_SESSION_SECONDS = 6.0
_STOP_SECONDS = 4.0
_log = logging.getLogger("gridsentry")


def run_worker(
    plan: Plan,
    cluster: Cluster,
    topics: Topics,
    *,
    name: str | None = None,
    replay: bool = False,
    on_assigned: Callable[[list[str]], None] = lambda _: None,
) -> None:
    """Until SIGINT or SIGTERM. With a `name`, a restart takes its partitions back at once."""
    topics.create(cluster)
    warm_up(plan)

    async def serve(scratch: str) -> None:
        await _Worker(plan, cluster, topics, name, replay, on_assigned, scratch).serve()

    with tempfile.TemporaryDirectory(prefix="gridsentry-") as scratch:
        asyncio.run(serve(scratch))


class _Worker:
    def __init__(
        self,
        plan: Plan,
        cluster: Cluster,
        topics: Topics,
        name: str | None,
        replay: bool,
        on_assigned: Callable[[list[str]], None],
        scratch: str,
    ) -> None:
        self._plan, self._cluster, self._replay = plan, cluster, replay
        self._on_assigned = on_assigned
        self._topics = topics
        self._writer = Writer(cluster)
        self._write = partial(topics.write, self._writer)
        self._stopped: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._tasks: list[Task[Any]] = []
        self._by_source: dict[Place, Task[Any]] = {}
        # Direct reading that goes on beside Faust's: by partition, and None for the telemetry.
        self._jobs: dict[Place | None, asyncio.Task[None]] = {}
        self._ends: dict[Place, int] = {}
        self._saving = asyncio.Lock()
        self._app = app = _faust_app(topics.name("workers"), cluster, name, scratch)
        self._expected = {topics.name("frames"): Frame, topics.name("levels"): Levels}
        self._tables = {}
        for source, state in (("frames", "area-state"), ("levels", "fusion-state")):
            app.agent(app.topic(topics.name(source)), name=source)(self._agent)
            changelog = app.topic(topics.name(state), acks=False, allow_empty=True)
            self._tables[topics.name(state)] = app.Table(
                state, changelog_topic=changelog, key_type=bytes, value_type=bytes
            )
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_rebalance_complete.connect(self._on_recovered)

    async def serve(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._stop)
        chores = [self._spawn(self._run_faust()), self._spawn(self._checkpoint_regularly())]
        try:
            await self._stopped
            await asyncio.wait([asyncio.ensure_future(self._checkpoint())], timeout=_STOP_SECONDS)
        finally:
            self._drop_tasks()
            for chore in chores:
                chore.cancel()
            await asyncio.wait([asyncio.ensure_future(self._app.stop())], timeout=_STOP_SECONDS)

    def _stop(self, failure: BaseException | None = None) -> None:
        while isinstance(failure, BaseExceptionGroup):
            failure = failure.exceptions[0]
        if self._stopped.done():
            return
        if failure:
            self._stopped.set_exception(failure)
        else:
            self._stopped.set_result(None)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A failure anywhere ends the process, and the checkpoints carry on from there."""

        def watch(job: asyncio.Task[None]) -> None:
            if not job.cancelled() and job.exception():
                self._stop(job.exception())

        job = asyncio.create_task(work)
        job.add_done_callback(watch)
        return job

    async def _run_faust(self) -> None:
        await self._app.start()
        while not (self._app.crashed or self._app.should_stop):
            await asyncio.sleep(0.2)
        raise GridSentryError(f"The worker has stopped: {self._app.crash_reason!r}")

    async def _agent(self, stream: Any) -> None:
        async for event in stream.events():
            raw = event.message
            place, message = (
                (raw.topic, raw.partition),
                Message(raw.topic, raw.partition, raw.offset, raw.value),
            )
            task = self._by_source.get(place)
            if task and message.offset == task.offsets[place]:
                task.take(message, decoded(message, self._expected[raw.topic]))
            elif task and message.offset > task.offsets[place]:
                self._ends[place] = max(self._ends.get(place, 0), message.offset + 1)
                if place not in self._jobs or self._jobs[place].done():
                    self._jobs[place] = self._spawn(self._catch_up(task, place))

    async def _catch_up(self, task: Task[Any], place: Place) -> None:
        """Read directly, to the partition's end and past anything that Faust has shown."""
        while not (ends := await off_loop(lambda: self._cluster.ends([place], patience=1.0))):
            await asyncio.sleep(0.2)
        self._ends[place] = max(self._ends.get(place, 0), ends[place])
        if task.offsets[place] >= self._ends[place]:
            return
        with reading(self._cluster, {place: task.offsets[place]}) as reader:
            while task.offsets[place] < self._ends[place]:
                for message in await off_loop(lambda: reader.read(0.1, most=200)):
                    if message.offset >= task.offsets[place]:
                        task.take(message, decoded(message, self._expected[message.topic]))
                        await asyncio.sleep(0)

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        self._drop_tasks()

    def _drop_tasks(self) -> None:
        for job in self._jobs.values():
            job.cancel()
        self._tasks, self._by_source, self._jobs = [], {}, {}

    async def _on_recovered(self, *_: Any, **__: Any) -> None:
        try:
            self._take_up(
                {(part.topic, part.partition) for part in self._app.consumer.assignment()}
            )
        except Exception as failure:
            self._stop(failure)

    def _take_up(self, assigned: set[Place]) -> None:
        """Drop all working state, and go on from the tables'."""
        self._drop_tasks()
        plan, topics, concentrators, duties = self._plan, self._topics, [], []
        for partition in plan.partitions:
            frames, home = (
                (topics.name("frames"), partition),
                (topics.name("area-state"), partition),
            )
            if frames in assigned:
                stage = Concentrator(plan, partition, replay=self._replay)
                sources = [topics.inputs_of(partition)[source] for source in stage.sources]
                concentrators.append(
                    Task(f"concentrator-{partition}", stage, home, sources, self._write)
                )
                area = AreaStage(plan, partition)
                self._by_source[frames] = Task(
                    f"area-{partition}", area, home, [frames], self._write
                )
                duties.append(f"area {stage.own_area}" if stage.own_area else "site-wide detection")
        if (levels := topics.place("levels")) in assigned:
            fusion, home = Fusion(plan, replay=self._replay), topics.place("fusion-state")
            self._by_source[levels] = Task("fusion", fusion, home, [levels], self._write)
            duties.append("fusion")
        self._tasks = [*concentrators, *self._by_source.values()]
        for task in self._tasks:
            saved = self._tables[task.home[0]].data.data
            task.load({key.decode(errors="replace"): value for key, value in saved.items()})
        for place, task in self._by_source.items():
            self._jobs[place] = self._spawn(self._catch_up(task, place))
        if concentrators:
            self._jobs[None] = self._spawn(Intake(self._cluster, topics, concentrators).run())
        _log.info("Ready: running %s.", ", ".join(duties) or "nothing, as a spare")
        self._on_assigned(duties)

    async def _checkpoint_regularly(self) -> None:
        while True:
            await asyncio.sleep(_CHECKPOINT_SECONDS)
            await self._checkpoint()

    async def _checkpoint(self) -> None:
        """Snapshot, await the delivery of all that led to it, and only then save it."""
        async with self._saving:
            tasks = self._tasks
            pending = [(task.home, task.checkpoint()) for task in tasks]
            while not await off_loop(lambda: self._writer.flush(0.2)):
                pass
            if tasks is not self._tasks:
                return
            sends = []
            for (topic, partition), records in pending:
                for key, value in records.items():
                    sends.append(self._tables[topic].send_changelog(partition, key.encode(), value))
                    self._tables[topic].data[key.encode()] = value
            await asyncio.gather(*sends)


def _faust_app(group: str, cluster: Cluster, name: str | None, scratch: str) -> Any:
    return faust.App(
        group,
        broker=[f"aiokafka://{address}" for address in cluster.address.split(",")],
        consumer_group_instance_id=name,
        # The assignor tells members apart by this.
        canonical_url=f"worker://{name or uuid.uuid4().hex}",
        store="memory://",
        datadir=scratch,
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        agent_supervisor=mode.CrashingSupervisor,
        table_standby_replicas=0,
        stream_wait_empty=False,
        stream_recovery_delay=0,
        stream_buffer_maxsize=64,
        topic_allow_declare=False,
        topic_disable_leader=True,
        broker_session_timeout=_SESSION_SECONDS,
        broker_heartbeat_interval=1.0,
        broker_rebalance_timeout=15.0,
        broker_request_timeout=20.0,
        producer_request_timeout=20.0,
        producer_acks=-1,
    )
