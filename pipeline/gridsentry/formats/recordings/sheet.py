"""What every reader of recordings gives: a piece of a file, in the file's own names and units."""

from dataclasses import dataclass

from gridsentry.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sheet:
    """A piece of a recording, in the file's own names and units.

    `values` is (times, names), with NaN for no reading. A unit is empty where none is stated.

    With `channel`, the sheet is long: `values` has one column, and each row is for the name at
    that position. Times may come in any order.
    """

    names: list[str]
    units: list[str]
    times: Ints
    values: Floats
    channel: Ints | None = None
