"""A data file's rows as numbers, before scaling and timing."""

from dataclasses import dataclass
from pathlib import Path

from gridsentry.arrays import Floats, Mask
from gridsentry.errors import InputError

MOST_VALUES = 2**27


@dataclass(frozen=True)
class Rows:
    """A data file's columns, as stored.

    NaN stands for a blank field, and for the format's code for a missing value.
    """

    numbers: Floats
    stamps: Floats
    analogue: Floats
    status: Mask


def check_size(values: int, path: Path) -> None:
    if values > MOST_VALUES:
        raise InputError(
            f"{path}: it holds over {MOST_VALUES:,} values. Export less time or fewer channels."
        )
