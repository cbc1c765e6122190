from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def broker(
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, metavar="N", help="The port to listen on; 0 picks a free one."
        ),
    ] = 9092,
    data: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the topics here between runs.")
    ] = None,
) -> None:
    """Run a local Apache Kafka on loopback until stopped. It needs Java, and Maven once."""
    with suppress(KeyboardInterrupt):
        from gridsentry.cli.output import say
        from gridsentry.engine.kafka.local.broker import local_broker

        with local_broker(data, port) as running:
            say(f"Kafka is ready at {running.address}")
            running.wait()
