from contextlib import suppress
from typing import Annotated

import typer

from gridsentry.cli.arguments import Broker, Json, SiteFolder


def alarms(
    site: SiteFolder,
    broker: Broker,
    follow: Annotated[bool, typer.Option("--follow", help="Keep printing new ones.")] = False,
    json: Json = False,
) -> None:
    """Print the alarms so far."""
    with suppress(KeyboardInterrupt):
        from gridsentry.cli.output import log, print_alarms
        from gridsentry.engine.kafka.cluster import Cluster
        from gridsentry.engine.kafka.streams import read_alarms
        from gridsentry.engine.kafka.topics import Topics
        from gridsentry.site.folder import read_settings

        topics = Topics(read_settings(site))
        if not print_alarms(read_alarms(Cluster(broker), topics, follow=follow), as_json=json):
            log.info("There are no alarms on %s.", topics.name("alarms"))
