from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated

import typer

from gridsentry.cli.arguments import Broker, Json, SiteFolder


def alarms(
    site: SiteFolder,
    broker: Broker,
    follow: Annotated[bool, typer.Option("--follow", help="Keep printing new ones.")] = False,
    csv: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write them as CSV too; with --follow, when stopped."),
    ] = None,
    json: Json = False,
) -> None:
    """Print the alarms so far."""
    with suppress(KeyboardInterrupt):
        from gridsentry.alerts.spreadsheet import Spreadsheet
        from gridsentry.cli.output import log, print_alarms
        from gridsentry.engine.kafka.cluster import Cluster
        from gridsentry.engine.kafka.streams import read_alarms
        from gridsentry.engine.kafka.topics import Topics
        from gridsentry.jobs import output_file
        from gridsentry.site.folder import read_settings

        topics, sheet = Topics(read_settings(site)), Spreadsheet(output_file(csv, site))
        found = sheet.noting(read_alarms(Cluster(broker), topics, follow=follow))
        # Being stopped is how following ends. Otherwise it would leave a file with alarms missing.
        with suppress(KeyboardInterrupt) if follow else nullcontext():
            if not print_alarms(found, as_json=json):
                log.info("There are no alarms on %s.", topics.name("alarms"))
        sheet.save()
