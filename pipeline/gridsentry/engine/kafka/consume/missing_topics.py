"""What a reader does when its topic is missing. It has no right to make one: a worker does that."""

import logging
import threading
from contextlib import suppress

from gridsentry.engine.kafka.client.cluster import Cluster, TopicPartition
from gridsentry.errors import GridSentryError, InputError

_log = logging.getLogger("gridsentry")


class MissingTopicError(InputError):
    """The broker answers, but has no such topic that this account may see."""


def require_topic(cluster: Cluster, topic: str) -> None:
    if topic not in cluster.partition_counts():
        raise MissingTopicError(
            f"{cluster.address} shows no topic {topic}. Check the site's name, and that a worker"
            " has run."
        )


def wait_for_topic(
    cluster: Cluster, partition: TopicPartition, stop: threading.Event
) -> range | None:
    """Wait until the partition exists, and return the offsets it holds, or None if stopped."""
    topic, _ = partition
    if topic not in cluster.partition_counts():
        _log.info("Waiting for the topic %s, which a worker makes.", topic)
    while True:
        with suppress(GridSentryError):
            if topic in cluster.partition_counts():
                return cluster.spans([partition])[partition]
        if stop.wait(1.0):
            return None
