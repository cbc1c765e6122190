from pathlib import Path
from typing import Annotated

import typer

from gridsentry.cli.arguments import Broker, Json, SiteFolder, until_stopped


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
    from gridsentry.alerts.spreadsheet import Spreadsheet
    from gridsentry.cli.output import log, print_alarms
    from gridsentry.engine.kafka.client.cluster import Cluster
    from gridsentry.engine.kafka.consume.missing_topics import MissingTopicError, require_topic
    from gridsentry.engine.kafka.consume.streams import read_alarms
    from gridsentry.engine.kafka.wire.topics import Topics
    from gridsentry.jobs import output_file
    from gridsentry.site.folder import read_settings

    topics, sheet = Topics(read_settings(site)), Spreadsheet(output_file(csv, site))
    cluster, topic = Cluster(broker), topics.name("alarms")
    with until_stopped(follow):
        try:
            if not follow:
                require_topic(cluster, topic)
        except MissingTopicError as missing:
            log.warning("%s", missing)
        else:
            found = sheet.noting(read_alarms(cluster, topics, follow=follow))
            if not print_alarms(found, as_json=json):
                log.info("There are no alarms on %s.", topic)
    sheet.save()
