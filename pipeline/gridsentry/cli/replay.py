from contextlib import closing
from typing import Annotated

import typer

from gridsentry.cli.arguments import Json, OptionalBroker, Recordings, SiteFolder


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
    json: Json = False,
) -> None:
    """Find the alarms in recordings: here or, with --broker, through Kafka on topics of its own."""
    if workers and not broker:
        raise typer.BadParameter("it needs --broker", param_hint="--workers")
    from gridsentry.cli.output import log, print_alarms, progress_bar
    from gridsentry.jobs import load_recording, load_site, replay_site
    from gridsentry.times import format_time

    with progress_bar("Replaying") as advance:
        opened = load_site(site).with_detectors(detector)
        recording = load_recording(opened, files)
        with closing(replay_site(opened, recording, broker, workers or 1, advance)) as alarms:
            episodes = print_alarms(alarms, as_json=json)
    first, last = map(format_time, recording.times[[0, -1]])
    log.info(
        "Replayed %d rows from %s to %s. Episodes: %d.", len(recording.times), first, last, episodes
    )
