"""Results go to standard output; progress and logs go to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from gridsentry.errors import printable
from gridsentry.times import SECOND, format_time

if TYPE_CHECKING:
    from gridsentry.stages.alarm import Alarm

# Into a file or a pipe, a table need not fold.
results = Console(
    width=None if sys.stdout.isatty() else 200, highlight=False, markup=False, emoji=False
)
log = logging.getLogger("gridsentry")
_messages = Console(stderr=True, highlight=False, markup=False, emoji=False)
_PREFIXES = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}


class _Handler(logging.Handler):
    """Prints log records to standard error, with control characters spelt out."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = _PREFIXES.get(record.levelno, ("", None))
        lines = map(printable, self.format(record).split("\n"))
        _messages.print(prefix + "\n".join(lines), style=style, soft_wrap=True)


def start_logging(*, verbose: bool) -> None:
    logging.basicConfig(handlers=[_Handler()], format="%(message)s", force=True)
    logging.getLogger().setLevel(logging.INFO if verbose else logging.CRITICAL + 1)
    log.setLevel(logging.INFO)


class _JsonFormatter(logging.Formatter):
    """Writes each log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        time = format_time(int(record.created * SECOND))
        fields = {"time": time, "level": record.levelname.lower(), "logger": record.name}
        return json.dumps({**fields, "message": super().format(record)})


def log_as_json() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.getLogger().handlers = [handler]


def say(text: str) -> None:
    results.print(printable(text), soft_wrap=True)


def print_json(fields: Mapping[str, Any]) -> None:
    print(json.dumps(fields, allow_nan=False), flush=True)


def print_alarms(alarms: Iterable["Alarm"], *, as_json: bool) -> int:
    """Print each alarm as it comes, and return the number of episodes raised."""
    from gridsentry.alerts.terminal import alarm_line

    episodes = set()
    for alarm in alarms:
        episodes.add(alarm.episode)
        if as_json:
            print_json(alarm.to_json())
        else:
            results.print(alarm_line(alarm), soft_wrap=True)
    return len(episodes)


@contextmanager
def spinner(task: str) -> Iterator[None]:
    """Show a spinner, on a terminal only, for work whose length is not known."""
    columns = (SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    with Progress(
        *columns, console=_messages, transient=True, disable=not _messages.is_terminal
    ) as bar:
        bar.add_task(task)
        yield


@contextmanager
def progress_bar(task: str) -> Iterator[Callable[..., None]]:
    """On a terminal only. Call the result with the share done and, perhaps, a new description."""
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns,
        console=_messages,
        transient=True,
        disable=not _messages.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        row = bar.add_task(task, total=1.0)
        yield lambda done, doing=None: bar.update(row, completed=done, description=doing)
