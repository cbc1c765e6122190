import math
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from gridsentry.cli.arguments import Broker, Recordings, SiteFolder, Speed

if TYPE_CHECKING:
    from gridsentry.engine.kafka.cluster import Cluster
    from gridsentry.site.folder import Site
    from gridsentry.stages.records import Arrival


def publish(site: SiteFolder, files: Recordings, broker: Broker, speed: Speed = None) -> None:
    """Send recordings to the telemetry topics: at once, or paced by --speed."""
    from gridsentry.engine.feed import Feed
    from gridsentry.jobs import load_recording, load_site

    opened, cluster = load_site(site, with_fit=False), connect(broker)
    send(cluster, opened, Feed(opened, load_recording(opened, files)).live(speed or math.inf))


def connect(broker: str) -> "Cluster":
    """Find out now if the broker is not there, before any slow work."""
    from gridsentry.engine.kafka.cluster import Cluster

    cluster = Cluster(broker)
    cluster.partition_counts()
    return cluster


def send(
    cluster: "Cluster", site: "Site", batches: Iterable[tuple[list["Arrival"], float]]
) -> None:
    from gridsentry.cli.output import log, progress_bar
    from gridsentry.engine.kafka import streams
    from gridsentry.engine.kafka.topics import Topics

    topics = Topics(site.settings)
    with suppress(KeyboardInterrupt), progress_bar("Publishing") as advance:
        sent = streams.publish(cluster, topics, batches, advance)
        log.info("Published %d records to %s.", sent, topics.name("telemetry", "*"))
