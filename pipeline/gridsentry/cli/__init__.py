"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import importlib
import logging
import os
import signal
import sys

import typer

from gridsentry.errors import GridSentryError, InputError

_COMMANDS = {
    "Start here": ["demo", "init", "check", "fit", "replay"],
    "Files and experiments": ["inspect", "waveform", "simulate", "evaluate"],
    "On Kafka": ["broker", "topics", "publish", "worker", "status", "alarms", "pmu"],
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


def build_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    for panel, names in _COMMANDS.items():
        for name in names:
            command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
            app.command(rich_help_panel=panel)(command)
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
