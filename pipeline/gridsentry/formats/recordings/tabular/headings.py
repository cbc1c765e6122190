"""The usual headings of a table's time, name and value columns."""

import re
from collections.abc import Sequence

from gridsentry.formats.text.tables import column_key

_TIME = re.compile(
    r"(utc_|local_)?(time_?stamp|date_?/?_?time|time|date|t|ts|utc|epoch|seconds|zeit|datum|uhrzeit)"
    r"(_?[(\[].*[)\]]|_(utc|gmt|local|s|sec|ms|us|ns))?"
)
_IDS = (
    "id",
    "meter",
    "meter_id",
    "tag",
    "tagname",
    "tag_name",
    "point",
    "point_id",
    "signal",
    "channel",
    "name",
)
_VALUES = ("value", "reading", "val")


def is_time_name(heading: str) -> bool:
    return bool(_TIME.fullmatch(column_key(heading)))


def first_of(names: Sequence[str], header: Sequence[str]) -> int | None:
    keys = [column_key(heading) for heading in header]
    return next((keys.index(name) for name in names if name in keys), None)


def name_and_value(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns of names and of values, if this is the header of a long table."""
    name, value = first_of(_IDS, header), first_of(_VALUES, header)
    return None if name is None or value is None else (name, value)
