"""Following published load series."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.sources import read_sheets
from gridsentry.times import DAY


class LoadSeries:
    """A recorded load series, for the simulated loads to follow.

    A series repeats, by whole days, before its start and after its end.
    """

    def __init__(self, files: Sequence[str], scans: Iterable[Ints]) -> None:
        self._channels = [channel for file in files for channel in _channels(file)]
        self._peaks = np.max([self._loads(times).max(axis=0) for times in scans], axis=0)

    def at(self, times: Ints) -> Floats:
        """(times, channels), each as a share of its peak over all the `scans`."""
        return np.asarray(self._loads(times) / self._peaks)

    def _loads(self, times: Ints) -> Floats:
        return np.column_stack(
            [np.interp(times, at, load, period=period) for at, load, period in self._channels]
        )


def _channels(file: str) -> Iterator[tuple[Ints, Floats, int]]:
    """Each one's times, loads and period."""
    sheets = list(read_sheets(Path(file), None, ReadOptions(), Tally()))
    if any(sheet.channel is not None or sheet.names != sheets[0].names for sheet in sheets):
        raise InputError(f"{file}: give a time column, and one column for each region's load.")
    stamps = np.concatenate([sheet.times for sheet in sheets])
    period = (int(np.ptp(stamps)) // DAY + 1) * DAY
    loads = np.concatenate([sheet.values for sheet in sheets]).T
    for name, load in zip(sheets[0].names, loads, strict=True):
        known = np.isfinite(load)
        if not known.any() or load[known].min() <= 0:
            raise InputError(f"{file}: the load under {name!r} must be above zero.")
        yield stamps[known], load[known], period
