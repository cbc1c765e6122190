"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import importlib
import logging
import os
import signal
import sys
from typing import Any

import typer
from typer.core import TyperGroup

from gridsentry.errors import GridSentryError, InputError

_COMMANDS = {
    "Start here": ["demo", "init", "check", "fit", "replay"],
    "Files and experiments": ["inspect", "waveform", "simulate", "evaluate"],
    "On Kafka": ["broker", "topics", "publish", "worker", "status", "pmu"],
    "Alarms": ["alarms", "console", "forward"],
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gridsentry {version('gridsentry')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print the version."
    ),
    verbose: bool = typer.Option(False, "--verbose", help="Log the Kafka clients' messages too."),
) -> None:
    """Detect falsified power-grid telemetry, in recordings or live on Apache Kafka."""
    from gridsentry.cli.output import start_logging

    start_logging(verbose=verbose)


class _InSections(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _COMMANDS.items():
            rows = [(f"{name:8}", self.commands[name].get_short_help_str(200)) for name in names]
            with formatter.section(title):
                formatter.write_dl(rows)


def build_app() -> typer.Typer:
    # Help in Rich's boxes would take three times as long to show.
    app = typer.Typer(
        cls=_InSections,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"max_content_width": 100},
    )
    app.callback()(_root)
    for names in _COMMANDS.values():
        for name in names:
            app.command()(getattr(importlib.import_module(f"{__name__}.{name}"), name))
    return app


def main() -> None:
    # The matrices are small, and idle BLAS threads spin on the cores that workers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make many lasting objects, and searching those for garbage slows a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        build_app()(prog_name="gridsentry")
    except GridSentryError as error:
        logging.getLogger("gridsentry").error("%s", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        logging.getLogger("gridsentry").error("%s: %s.", error.filename or "Failed", error.strerror)
        sys.exit(2 if error.filename else 1)
