"""A data file's rows as numbers, before scaling and timing."""

from dataclasses import dataclass

from gridsentry.arrays import Floats, Mask


@dataclass(frozen=True)
class Rows:
    """NaN stands for a blank field, and for the format's code for a missing value."""

    numbers: Floats
    stamps: Floats
    analogue: Floats
    status: Mask
