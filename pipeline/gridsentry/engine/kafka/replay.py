"""A replay through Kafka, on topics of its own."""

import math
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing

from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.cluster import Cluster, Writer
from gridsentry.engine.kafka.processes import running_workers
from gridsentry.engine.kafka.streams import read_topics
from gridsentry.engine.kafka.topics import Topics
from gridsentry.formats.recording import Readings
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm


def replay_on_kafka(
    plan: Plan,
    readings: Readings,
    cluster: Cluster,
    worker_count: int = 1,
    progress: Callable[[float], None] = lambda _: None,
    speed: float = math.inf,
) -> Iterator[Alarm]:
    topics = Topics(plan.settings, f"{plan.settings.name}.replay-{uuid.uuid4().hex[:8]}")
    span = max(readings.end - readings.start, 1)
    cluster.partition_counts()
    try:
        topics.create(cluster)
        writer, batches = Writer(cluster), Feed(plan.site, readings).replay(speed=speed)
        output = read_topics(cluster, topics, ["alarms"], follow=True, patience=0.01)
        with (
            running_workers(plan, cluster, topics, worker_count, replay=True) as workers,
            closing(output),
        ):
            for records in output:
                workers.check()
                if sending := next(batches, None):
                    for arrival in sending[0]:
                        topics.publish(writer, arrival)
                else:
                    writer.flush()
                for record in records:
                    if isinstance(record, Alarm):
                        yield record
                    elif record.end:
                        return
                    else:
                        progress(max(record.time - readings.start, 0) % (span + 1) / span)
    finally:
        topics.delete(cluster)
