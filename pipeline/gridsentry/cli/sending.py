"""Sending telemetry, for the commands that do."""

from collections.abc import Iterable

from gridsentry.cli.output import log, progress_bar
from gridsentry.engine.feed import Batch
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.consume import streams
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.site.folder import Site


def connect(broker: str) -> Cluster:
    """Find out now if the broker is not there, before any slow work."""
    cluster = Cluster(broker)
    cluster.partition_counts()
    return cluster


def send(cluster: Cluster, site: Site, batches: Iterable[Batch]) -> None:
    topics = Topics(site.settings)
    with progress_bar("Publishing") as advance:
        sent = streams.publish(cluster, topics, batches, advance)
    log.info("Published %d records to %s.", sent, topics.name("telemetry", "*"))
