"""A replay through Kafka, on topics of its own."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import closing

from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.cluster import Cluster
from gridsentry.engine.kafka.processes import running_workers
from gridsentry.engine.kafka.streams import publish, read_topics
from gridsentry.engine.kafka.topics import Topics
from gridsentry.formats.recording import Recording
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm

_PUBLISHING_SHARE = 0.2


def replay_on_kafka(
    plan: Plan,
    recording: Recording,
    cluster: Cluster,
    worker_count: int = 1,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[Alarm]:
    topics = Topics(plan.settings, f"{plan.settings.name}.replay-{uuid.uuid4().hex[:8]}")
    start, span = recording.times[0], max(recording.times[-1] - recording.times[0], 1)
    cluster.partition_counts()
    try:
        topics.create(cluster)
        with running_workers(plan, cluster, topics, worker_count, replay=True) as workers:
            batches = Feed(plan.site, recording).replay()
            publish(cluster, topics, batches, lambda done: progress(_PUBLISHING_SHARE * done))
            with closing(read_topics(cluster, topics, ["alarms"], follow=True)) as output:
                for batch in output:
                    workers.check()
                    for record in batch:
                        if isinstance(record, Alarm):
                            yield record
                        elif record.end:
                            return
                        else:
                            done = max(record.time - start, 0) / span
                            progress(_PUBLISHING_SHARE + (1 - _PUBLISHING_SHARE) * done)
    finally:
        topics.delete(cluster)
