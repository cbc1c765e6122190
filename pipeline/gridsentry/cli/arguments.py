"""Arguments that several commands share."""

import math
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

_BROKER_HELP = "Kafka's address, as HOST:PORT."

SiteFolder = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]
Recordings = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Recordings or folders, merged by time.")
]
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled one's name.")
]
Broker = Annotated[str, typer.Option(metavar="ADDR", help=_BROKER_HELP)]
OptionalBroker = Annotated[str | None, typer.Option(metavar="ADDR", help=_BROKER_HELP)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]


def _log_json(wanted: bool) -> bool:
    if wanted:
        from gridsentry.cli.output import log_as_json

        log_as_json()
    return wanted


LogJson = Annotated[
    bool, typer.Option("--log-json", callback=_log_json, help="Log one JSON object a line.")
]


def until_stopped(endless: bool) -> AbstractContextManager[None]:
    """Treat Ctrl-C as the normal end of endless work. Other work that it stops exits with 130."""
    return suppress(KeyboardInterrupt) if endless else nullcontext()


def _speed(text: str | float) -> float:
    try:
        speed = math.inf if text == "max" else float(str(text).removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed >= 0:
        raise typer.BadParameter("give a multiple of real time, such as 1 or 60, or max")
    return speed or math.inf


def _speed_option(default: str) -> Any:
    text = "A multiple of real time, or max."
    return typer.Option(parser=_speed, metavar="X", help=text, show_default=default)


FullSpeed = Annotated[float | None, _speed_option("max; 1 with --loop on Kafka")]
RealSpeed = Annotated[float | None, _speed_option("1")]
DemoSpeed = Annotated[float | None, _speed_option("24 s for the story; 2 min with --console")]
