import math
import time
from contextlib import closing
from typing import Annotated

import typer

from gridsentry.cli import reading
from gridsentry.cli.arguments import Json, OptionalBroker, Recordings, SiteFolder, Speed


def replay(
    site: SiteFolder,
    files: Recordings,
    detector: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this one. Can be repeated.")
    ] = None,
    broker: OptionalBroker = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=64, metavar="N", help="With --broker: processes to run."),
    ] = None,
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
    json: Json = False,
) -> None:
    """Find the alarms in recordings: here or, with --broker, through Kafka on topics of its own."""
    if workers and not broker:
        raise typer.BadParameter("it needs --broker", param_hint="--workers")
    from gridsentry import jobs
    from gridsentry.cli.output import log, print_alarms, progress_bar
    from gridsentry.formats.recording import Retimed
    from gridsentry.times import format_time

    opened, between = jobs.reading(jobs.load_site(site), reading.flags(locals()))
    opened = opened.with_detectors(detector)
    with (
        progress_bar("Reading") as advance,
        jobs.opened_recordings(
            opened, files, between, lambda rows: advance(0, f"Read {rows:,} rows")
        ) as archive,
    ):
        readings = Retimed(archive, time.time_ns() // 1000 if now else None, loop=loop)
        advance(0, "Replaying")
        alarms = jobs.replay_site(
            opened, readings, broker, workers or 1, advance, speed or math.inf
        )
        with closing(alarms):
            episodes = print_alarms(alarms, as_json=json)
    log.info(
        "Replayed %s to %s. Episodes: %d.",
        *map(format_time, (readings.start, readings.end)),
        episodes,
    )
