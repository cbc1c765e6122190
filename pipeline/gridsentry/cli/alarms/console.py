from contextlib import suppress
from typing import Annotated

import typer

from gridsentry.cli.arguments import Broker, LogJson, SiteFolder


def console(
    site: SiteFolder,
    broker: Broker,
    listen: Annotated[
        str,
        typer.Option(
            metavar="ADDR",
            help="PORT or HOST:PORT. Any host but loopback needs GRIDSENTRY_CONSOLE_TOKEN.",
        ),
    ] = "127.0.0.1:8080",
    log_json: LogJson = False,
) -> None:
    """Serve the live web console, where operators see and acknowledge alarms."""
    with suppress(KeyboardInterrupt):
        from gridsentry.addresses import parse_listen
        from gridsentry.alerts.console.access import TOKEN_VARIABLE, Access
        from gridsentry.alerts.console.board import Board
        from gridsentry.alerts.console.server import feed, serving
        from gridsentry.cli.output import log
        from gridsentry.engine.kafka.client.cluster import Cluster
        from gridsentry.engine.kafka.consume.watch import Watch
        from gridsentry.engine.kafka.wire.topics import Topics
        from gridsentry.environment import read_secret
        from gridsentry.site.folder import open_site

        access = Access(parse_listen(listen), read_secret(TOKEN_VARIABLE))
        opened = open_site(site)
        watch = Watch(Cluster(broker), Topics(opened.settings))
        board = Board(opened, watch)
        with serving(board, access) as url:
            log.info("The console is at %s", url)
            if not access.address.is_loopback:
                log.warning("It speaks plain HTTP. Put a proxy with TLS in front of it.")
            feed(board, watch)
