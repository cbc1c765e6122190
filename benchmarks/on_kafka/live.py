"""A large grid in real time, with the broker, the producers and one worker on one machine."""

import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import psutil

from benchmarks.on_kafka.rig import case2383, own_topics
from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.consume.streams import read_topics
from gridsentry.engine.kafka.local.processes import running_workers
from gridsentry.times import SECOND


def measure(cluster: Cluster) -> Iterator[str]:
    """The lag is how long after a scan was due its area's heartbeat comes."""
    plan, recording = case2383()
    with own_topics(plan, cluster) as topics, running_workers(plan, cluster, topics, 1) as workers:
        workers.wait_until_ready()
        worker, writer, lags = psutil.Process(workers.processes[0].pid), Writer(cluster), []
        with closing(read_topics(cluster, topics, ["levels"], follow=True, timeout=0)) as output:
            next(output)
            used, start, memory = sum(worker.cpu_times()[:2]), time.monotonic(), 0
            for batch, _ in Feed(plan.site, recording).live(1.0):
                for arrival in batch:
                    topics.publish(writer, arrival)
                now, heard = time.monotonic() - start, next(output)
                lags += [(now, now - (each.through - recording.start) / SECOND) for each in heard]
                memory = max(memory, worker.memory_info().rss) if heard else memory
            busy = (sum(worker.cpu_times()[:2]) - used) / now
    at, lag = np.array(lags).T
    parts = [1000 * np.median(lag[at // (now / 4) == quarter]) for quarter in range(4)]
    yield (
        f"{len(plan.site.meters):,} meters, {len(plan.site.devices)} devices, {now:.0f} s;"
        f" median lag by quarter {', '.join(f'{each:.0f}' for each in parts)} ms;"
        f" the worker takes {busy:.0%} of a core and {memory / 1e6:.0f} MB"
    )
