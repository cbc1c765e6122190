"""The failures that reach a user as one message, with no traceback."""

import difflib
import importlib
import logging
from collections.abc import Iterable, Sequence
from typing import Any

MOST_LISTED = 8


class GridSentryError(Exception):
    """Something failed, and the message says what."""


class InputError(GridSentryError):
    """A file, setting or argument is wrong. The message says where, and how to fix it."""


class UnreachableError(GridSentryError):
    """A server that was there does not answer now."""


def printable(text: str) -> str:
    """Spell out control characters, which could move the cursor or forge a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing when no choice is close."""
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def some_of(names: Sequence[object]) -> str:
    """A list short enough for a message."""
    listed = ", ".join(str(name) for name in names[:MOST_LISTED])
    rest = len(names) - MOST_LISTED
    return f"{listed} and {rest} more" if rest > 0 else listed


def raise_faults(faults: Sequence[str]) -> None:
    """Report all that validation found at once, so that one round of edits mends the file."""
    if faults:
        rest = len(faults) - MOST_LISTED
        more = [f"... and {rest} more faults."] if rest > 0 else []
        raise InputError("\n".join([*faults[:MOST_LISTED], *more]))


def import_extra(module: str, extra: str) -> Any:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}. In GridSentry\'s folder, run: pip install ".[{extra}]"'
        ) from None


def tell(notes: Iterable[str]) -> None:
    """Log each note as a warning."""
    for note in notes:
        logging.getLogger("gridsentry").warning("%s", note)
