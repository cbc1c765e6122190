"""Following published load series."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError
from gridsentry.formats.reading import ReadOptions, Tally
from gridsentry.formats.sources import read_sheets
from gridsentry.times import DAY


def followed(files: Sequence[str], times: Ints) -> Floats:
    """(times, channels), each as a share of its peak over these times.

    A series repeats, by whole days, before its start and after its end.
    """
    shapes = []
    for file in files:
        sheets = list(read_sheets(Path(file), None, ReadOptions(), Tally()))
        if any(sheet.channel is not None or sheet.names != sheets[0].names for sheet in sheets):
            raise InputError(f"{file}: give a time column, and one column for each region's load.")
        stamps = np.concatenate([sheet.times for sheet in sheets])
        period = (int(np.ptp(stamps)) // DAY + 1) * DAY
        for name, load in zip(
            sheets[0].names, np.concatenate([s.values for s in sheets]).T, strict=True
        ):
            known = np.isfinite(load)
            if not known.any() or load[known].min() <= 0:
                raise InputError(f"{file}: the load under {name!r} must be above zero.")
            shape = np.interp(times, stamps[known], load[known], period=period)
            shapes.append(shape / shape.max())
    return np.column_stack(shapes)
