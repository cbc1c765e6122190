import math
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsentry.cli import reading
from gridsentry.cli.arguments import Broker, SiteFolder, Speed

if TYPE_CHECKING:
    from gridsentry.engine.kafka.cluster import Cluster
    from gridsentry.site.folder import Site
    from gridsentry.stages.records import Arrival


def publish(
    site: SiteFolder,
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Recordings, or PMUs as c37118://HOST:PORT/ID."),
    ],
    broker: Broker,
    speed: Speed = None,
    loop: reading.Loop = False,
    now: reading.Now = False,
    timezone: reading.Timezone = None,
    date_order: reading.DateOrder = None,
    time_unit: reading.TimeUnit = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    on_change: reading.OnChange = None,
    start: reading.From = None,
    end: reading.To = None,
) -> None:
    """Send recordings or live PMUs to the telemetry topics. Recordings go at full speed."""
    from gridsentry import jobs
    from gridsentry.engine.feed import Feed
    from gridsentry.engine.pmus import is_pmu_address, live_pmus
    from gridsentry.formats.recording import Retimed

    opened, between = jobs.reading(
        jobs.load_site(site, with_fit=False), flags := reading.flags(locals())
    )
    if any(map(is_pmu_address, sources)):
        if not all(map(is_pmu_address, sources)) or flags or speed or loop or now:
            raise typer.BadParameter("live PMUs take no recordings beside them, nor their flags")
        with closing(live_pmus(opened, sources)) as batches:
            send(connect(broker), opened, batches)
        return
    cluster = connect(broker)
    with jobs.opened_recordings(opened, list(map(Path, sources)), between) as archive:
        readings = Retimed(archive, time.time_ns() // 1000 if now else None, loop=loop)
        # Looping at full speed would only fill the broker's disk.
        send(cluster, opened, Feed(opened, readings).live(speed or (1.0 if loop else math.inf)))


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
