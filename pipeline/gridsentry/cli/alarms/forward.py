import inspect
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from gridsentry.alerts.forward.registry import KINDS
from gridsentry.cli.arguments import Broker, LogJson, SiteFolder


def _repeatable(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} May be repeated.")


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", exists=True, dir_okay=False, help=text)


def forward(
    site: SiteFolder,
    broker: Broker,
    *,
    severity: Annotated[
        list[str] | None,
        typer.Option(metavar="LEVEL", help="Only this and worse: info, warning or critical."),
    ] = None,
    kind: Annotated[
        list[str] | None,
        _repeatable("NAME", "Only false-data, outage, disturbance or data-quality."),
    ] = None,
    area: Annotated[
        list[str] | None, _repeatable("NAME", "Only this area's alarms, and site-wide ones.")
    ] = None,
    skip: Annotated[
        list[str] | None, _repeatable("ID", "Pass over an alarm that a destination refuses.")
    ] = None,
    tls_ca: Annotated[Path | None, _file("A CA to trust for destinations, in PEM.")] = None,
    tls_cert: Annotated[Path | None, _file("A client certificate for destinations.")] = None,
    tls_key: Annotated[Path | None, _file("The key of --tls-cert, if in another file.")] = None,
    log_json: LogJson = False,
    **addresses: list[str] | None,
) -> None:
    """Send alarms to webhooks, Alertmanager or syslog until stopped."""
    with suppress(KeyboardInterrupt):
        from gridsentry.alerts.forward.registry import open_destinations
        from gridsentry.alerts.forward.run import run_forwarding
        from gridsentry.alerts.forward.selection import parse_filter
        from gridsentry.alerts.forward.tls import client_context
        from gridsentry.engine.kafka.client.cluster import Cluster
        from gridsentry.engine.kafka.wire.topics import Topics
        from gridsentry.site.folder import read_settings

        topics = Topics(read_settings(site))
        wanted = parse_filter(severity or [], kind or [], area or [], topics.areas)
        destinations = open_destinations(addresses, client_context(tls_ca, tls_cert, tls_key))
        run_forwarding(Cluster(broker), topics, destinations, wanted, skip=skip or [])


def _with_destination_flags(signature: inspect.Signature) -> inspect.Signature:
    """Typer reads the signature, so there `**addresses` becomes a flag for each kind."""
    site, broker, *options, _ = signature.parameters.values()
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[list[str] | None, _repeatable(kind.metavar, kind.help)],
        )
        for name, kind in KINDS.items()
    ]
    return signature.replace(parameters=[site, broker, *flags, *options])


vars(forward)["__signature__"] = _with_destination_flags(inspect.signature(forward))
