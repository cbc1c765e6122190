"""Secrets come from the environment, or from a file that it names. They never go in a site."""

import os
from pathlib import Path

from gridsentry.errors import InputError


def read_secret(name: str) -> str | None:
    """The variable `name`, or else what is in the file that `name`_FILE gives."""
    if value := os.environ.get(name):
        return value
    if not (path := os.environ.get(f"{name}_FILE")):
        return None
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        why = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"{name}_FILE: the file cannot be read: {why}.") from None
