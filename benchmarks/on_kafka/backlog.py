"""Throughput on a backlog. The workers are paused while it is written, and timed from waking."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median

import psutil

from benchmarks.on_kafka.rig import Encoded, case118, case2383, encoded, own_topics, send
from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.consume.streams import read_topics
from gridsentry.engine.kafka.local.processes import running_workers, stop_processes
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.engine.local import LocalEngine
from gridsentry.formats.recordings.recording import Recording
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Frame, Levels

_ROUNDS = 3


def _drain(
    plan: Plan, cluster: Cluster, topics: Topics, backlog: Encoded, pids: list[int]
) -> tuple[float, list[float]]:
    """The seconds until every lane has ended, and the CPU seconds of each pid and the broker."""
    brokers = [child for child in psutil.Process().children() if child.name() == "java"]
    processes = [*map(psutil.Process, pids), *brokers]
    writer, unfinished = Writer(cluster), len(plan.lanes)
    time.sleep(1)
    with closing(read_topics(cluster, topics, ["levels"], follow=True)) as output:
        next(output)
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        send(writer, backlog)
        writer.flush()
        before, start = [sum(each.cpu_times()[:2]) for each in processes], time.monotonic()
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
        while unfinished:
            unfinished -= sum(isinstance(record, Levels) and record.end for record in next(output))
        seconds = time.monotonic() - start
    return seconds, [sum(p.cpu_times()[:2]) - at for p, at in zip(processes, before, strict=True)]


def _whole_pipeline(
    plan: Plan, recording: Recording, cluster: Cluster, count: int
) -> tuple[float, list[float]]:
    with (
        own_topics(plan, cluster) as topics,
        running_workers(plan, cluster, topics, count, replay=True) as workers,
    ):
        backlog = encoded(topics, (a for b, _ in Feed(plan.site, recording).replay() for a in b))
        workers.wait_until_ready()
        return _drain(plan, cluster, topics, backlog, [each.pid for each in workers.processes])


def replay(cluster: Cluster) -> Iterator[str]:
    plan, recording = case118()
    times = [_whole_pipeline(plan, recording, cluster, 1)[0] for _ in range(_ROUNDS)]
    rates = ", ".join(f"{recording.values.size / seconds / 1e6:.2f}" for seconds in times)
    yield f"case118, {recording.values.size:,} readings, one worker: {rates} million a second"


def scaling(cluster: Cluster) -> Iterator[str]:
    plan, recording = case2383()
    for count in (1, 2, 4, 8):
        seconds, (*cpu, broker) = _whole_pipeline(plan, recording, cluster, count)
        rate = recording.values.size / seconds / 1e6
        yield (
            f"case2383wp, {count} workers: {rate:.2f} million readings a second;"
            f" CPU seconds each {sum(cpu) / count:.1f}, at most {max(cpu):.1f};"
            f" the broker's {broker:.1f}, in {seconds:.1f} s"
        )


def against_quix(cluster: Cluster) -> Iterator[str]:
    """The area stage alone, on the same frames. QUIX_PYTHON is an environment that has Quix."""
    plan, whole = case118()
    for rows, recording in ((512, whole), (1, whole[:1500])):
        engine, batches = LocalEngine(plan, replay=True), Feed(plan.site, recording).replay(rows)
        frames = [r for batch, _ in batches for r in engine.run(batch) if isinstance(r, Frame)]
        runs = [
            (_ours(plan, cluster, frames), _quix(plan, cluster, frames)) for _ in range(_ROUNDS)
        ]
        ours, theirs = (
            recording.values.size / median(side) / 1e6 for side in zip(*runs, strict=True)
        )
        yield f"{rows} scans a frame: ours {ours:.2f} million readings a second, Quix {theirs:.2f}"


def _on_topic(topics: Topics, frames: list[Frame]) -> Encoded:
    return [((topics.name("frames"), frame.partition), encode(frame)) for frame in frames]


def _ours(plan: Plan, cluster: Cluster, frames: list[Frame]) -> float:
    with (
        own_topics(plan, cluster) as topics,
        running_workers(plan, cluster, topics, 1, replay=True) as workers,
    ):
        workers.wait_until_ready()
        pids = [workers.processes[0].pid]
        return _drain(plan, cluster, topics, _on_topic(topics, frames), pids)[0]


def _quix(plan: Plan, cluster: Cluster, frames: list[Frame]) -> float:
    script = Path(__file__).with_name("quix_worker.py")
    with own_topics(plan, cluster) as topics, tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch) / "job"
        job.write_bytes(pickle.dumps((plan.site, cluster.address, topics)))
        command = [os.environ.get("QUIX_PYTHON", sys.executable), script, job]
        worker = subprocess.Popen(command)
        try:
            while not _has_partitions(cluster, topics.name("workers")):
                if worker.poll() is not None:
                    sys.exit("Quix Streams did not start. `make bench` installs it.")
                time.sleep(0.5)
            return _drain(plan, cluster, topics, _on_topic(topics, frames), [worker.pid])[0]
        finally:
            stop_processes([worker])


def _has_partitions(cluster: Cluster, group: str) -> bool:
    answer = cluster.admin.describe_consumer_groups([group])[group]
    members = [] if answer.exception() else answer.result().members
    return any(member.assignment and member.assignment.topic_partitions for member in members)
