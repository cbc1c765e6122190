"""From the first record of the deciding scan to the alarm, beside a relay that does no work."""

import multiprocessing
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.on_kafka.rig import Encoded, case118, encoded, own_topics, send
from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster, Message
from gridsentry.engine.kafka.client.reader import reading
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.local.processes import running_workers
from gridsentry.engine.kafka.wire.codec import decode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.formats.recordings.recording import Recording
from gridsentry.stages.alarm import RAISED, Alarm
from gridsentry.stages.records import Telemetry

_SCANS, _SCANS_AN_ATTACK, _SCAN_SECONDS = 1600, 16, 0.08


def measure(cluster: Cluster) -> Iterator[str]:
    """Every 16 scans, another meter reads 7 sigmas too high for five."""
    plan, clean = case118()
    recording = Recording(clean.times[:_SCANS], clean.values[:_SCANS].copy())
    flows = [at for at, m in enumerate(plan.site.meters) if m.kind == "p" and m.branch >= 0]
    for start in range(_SCANS_AN_ATTACK, _SCANS, _SCANS_AN_ATTACK):
        meter = flows[start % len(flows)]
        recording.values[start : start + 5, meter] += 7 * plan.site.meters[meter].sigma
    batches = Feed(plan.site, recording).replay(1)
    scans = [[a for a in batch if isinstance(a.record, Telemetry)] for batch, _ in batches]

    def deciding_scan(message: Message) -> int | None:
        alarm = decode(message.value, Alarm)
        return int(recording.times.searchsorted(alarm.time)) if alarm.state == RAISED else None

    with own_topics(plan, cluster) as topics, running_workers(plan, cluster, topics, 1) as workers:
        workers.wait_until_ready()
        yield "ours: " + _timed(cluster, topics, [encoded(topics, s) for s in scans], deciding_scan)
    with own_topics(plan, cluster) as topics:
        spawn = multiprocessing.get_context("spawn")
        ready = spawn.Event()
        relay = spawn.Process(target=_relay, args=[cluster, topics, len(scans[0]), ready.set])
        relay.start()
        try:
            ready.wait()
            records = [encoded(topics, scan) for scan in scans[:300]]
            yield "bare relay: " + _timed(cluster, topics, records, lambda message: message.offset)
        finally:
            relay.kill()


def _timed(
    cluster: Cluster, topics: Topics, scans: list[Encoded], scan_of: Callable[[Message], int | None]
) -> str:
    writer, sent_at, delays = Writer(cluster), [], []
    with reading(cluster, {topics.partition("alarms"): 0}) as reader:
        reader.read(2.0)
        for scan in scans:
            sent_at.append(time.monotonic())
            send(writer, scan)
            while (left := sent_at[-1] + _SCAN_SECONDS - time.monotonic()) > 0:
                messages, now = reader.read(left), time.monotonic()
                delays += [now - sent_at[at] for at in map(scan_of, messages) if at is not None]
    middle, tail = 1000 * np.percentile(delays, [50, 99])
    return f"median {middle:.1f} ms, 99th percentile {tail:.1f} ms, of {len(delays)}"


def _relay(cluster: Cluster, topics: Topics, devices: int, on_ready: Callable[[], None]) -> None:
    """One record on each later hop, once a scan's records are all in."""
    frames, levels = (topics.name("frames"), 1), topics.partition("levels")
    onward = {frames: levels, levels: topics.partition("alarms")}
    sources = [topics.partition("telemetry", area) for area in topics.areas]
    writer, count = Writer(cluster), 0
    with reading(cluster, dict.fromkeys([*sources, *onward], 0)) as reader:
        on_ready()
        while True:
            for message in reader.read(0.1):
                if message.topic_partition in onward:
                    writer.send(onward[message.topic_partition], "", bytes(200))
                    continue
                count += 1
                if count % devices == 0:
                    writer.send(frames, "", bytes(3000))
