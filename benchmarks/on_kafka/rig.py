"""The sites that the benchmarks run on, and what they all do."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np

from gridsentry.engine.kafka.client.cluster import Cluster, TopicPartition
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.evaluate.residual.grids import simulation
from gridsentry.formats.recordings.recording import Recording
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.folder import Site
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Arrival

Encoded = list[tuple[TopicPartition, bytes]]


@cache
def case118() -> tuple[Plan, Recording]:
    """An RTU at every bus, in four areas: eight clean hours, with a scan every 2 s."""
    made = simulation("case118", areas=4, history="2h", duration="8h", rtu={"interval": "2s"})
    return Plan(fit_history(made.site, made.history)), made.attacked


@cache
def case2383() -> tuple[Plan, Recording]:
    """16 areas and 100 devices: a clean minute, at 30 scans a second."""
    rate = {"interval": "1/30s"}
    made = simulation("case2383wp", areas=16, history="20s", duration="1min", rtu=rate)
    return Plan(fit_history(_in_devices(made.site, 100), made.history)), made.attacked


def _in_devices(site: Site, count: int) -> Site:
    meters, areas = list(site.meters), site.settings.areas
    for area, devices in zip(areas, np.array_split(np.arange(count), len(areas)), strict=True):
        own = sorted((m.bus, at) for at, m in enumerate(meters) if m.area == area)
        for rank, (_, at) in enumerate(own):
            meters[at] = replace(
                meters[at], device=f"PDC {devices[rank * len(devices) // len(own)]}"
            )
    return replace(site, meters=meters)


@contextmanager
def own_topics(plan: Plan, cluster: Cluster) -> Iterator[Topics]:
    topics = Topics(plan.settings, f"bench-{uuid.uuid4().hex[:8]}")
    topics.create(cluster)
    try:
        yield topics
    finally:
        topics.delete(cluster)


def encoded(topics: Topics, arrivals: Iterable[Arrival]) -> Encoded:
    return [(topics.partition("telemetry", each.area), encode(each.record)) for each in arrivals]


def send(writer: Writer, records: Encoded) -> None:
    for place, value in records:
        writer.send(place, "key", value)
