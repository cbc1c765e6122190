"""A cursor over a configuration's lines, whose errors name the line."""

import math
from pathlib import Path

from gridsentry.errors import InputError

MOST_LINE_LENGTH = 4096


class Lines:
    """Reads a configuration line by line, and raises errors that name the file and the line."""

    def __init__(self, text: str, path: Path, first_line: int = 1) -> None:
        self.path = path
        self.number = first_line
        numbered = list(enumerate(text.split("\n"), first_line))
        self._left = [(number, line) for number, line in numbered[::-1] if line.strip(" \t\x1a")]

    def __bool__(self) -> bool:
        return bool(self._left)

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def peek(self, ahead: int = 0) -> str:
        return self._left[-1 - ahead][1] if ahead < len(self._left) else ""

    def follows_blank(self) -> bool:
        """Whether an empty line stands before the next one."""
        return bool(self._left) and self._left[-1][0] > self.number + 1

    def take(self, what: str, least_fields: int = 1) -> list[str]:
        """The next line's fields, without the empty ones beyond `least_fields` at its end."""
        if not self._left:
            raise InputError(f"{self.place}: the configuration ends before {what}. Copy it again.")
        self.number, line = self._left.pop()
        if len(line) > MOST_LINE_LENGTH:
            raise self.fault(f"the line is longer than {MOST_LINE_LENGTH} characters")
        fields = [field.strip() for field in line.split(",")]
        while len(fields) > least_fields and not fields[-1]:
            fields.pop()
        if len(fields) < least_fields:
            raise self.expected(what, line.strip())
        return fields

    def real(self, field: str, what: str, blank: float | None = None) -> float:
        if not field and blank is not None:
            return blank
        value = number_in(field)
        if not math.isfinite(value):
            raise self.expected(what, field)
        return value

    def count(self, field: str, what: str, most: int) -> int:
        value = self.real(field, what)
        if value < 0 or not value.is_integer():
            raise self.expected(what, field)
        if value > most:
            raise self.fault(f"{what} is {field[:20]}, and the limit is {most:,}")
        return int(value)

    def expected(self, what: str, found: str) -> InputError:
        return self.fault(f"expected {what}, found {found[:60]!r}")

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}. Correct the line, or export the record again.")


def number_in(field: str) -> float:
    """The number that the text spells, or NaN."""
    try:
        return float(field)
    except ValueError:
        return math.nan
