"""A site's readings in memory, and what any longer run of them offers."""

import csv
import gzip
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, forward_filled
from gridsentry.formats.text.tables import guarded
from gridsentry.times import format_time


@dataclass(frozen=True, eq=False)
class Recording:
    """A site's readings in memory.

    `values` is (times, a site's meters) with NaN for no reading, and the times rise.
    """

    times: Ints
    values: Floats

    @classmethod
    def joined(cls, parts: Sequence["Recording"]) -> "Recording":
        times = np.concatenate([part.times for part in parts])
        return cls(times, np.concatenate([part.values for part in parts]))

    @property
    def start(self) -> int:
        return int(self.times[0])

    @property
    def end(self) -> int:
        return int(self.times[-1])

    def pieces(self) -> Iterator["Recording"]:
        yield self

    def __getitem__(self, rows: slice) -> "Recording":
        return Recording(self.times[rows], self.values[rows])

    def rows(self, kept: Mask, statuses: Ints, held: Floats | None = None) -> "Recording":
        """The rows marked in `kept`. A status stated in a dropped row goes into the next one kept.

        `held` carries the status columns' last values from one piece to the next.
        """
        held = np.full(len(statuses), np.nan) if held is None else held
        filled = forward_filled(np.vstack([held, self.values[:, statuses]]))
        values = self.values[kept]
        first = (kept & ~np.r_[False, kept[:-1]])[kept]
        values[np.ix_(first, statuses)], held[:] = filled[1:][kept][first], filled[-1]
        return Recording(self.times[kept], values)

    def write_csv(self, path: Path, ids: Sequence[str]) -> None:
        """Gzipped, and the same bytes for the same readings."""
        with gzip.GzipFile(path, "wb", 1, mtime=0) as raw, io.TextIOWrapper(raw, "utf-8") as file:
            csv.writer(file, lineterminator="\n").writerow(["time", *map(guarded, ids)])
            row_format = ",%.7g" * len(ids) + "\n"
            for time, row in zip(self.times.tolist(), self.values, strict=True):
                file.write(format_time(time) + (row_format % tuple(row)).replace("nan", ""))


class Readings(Protocol):
    """Readings in time order, which need not fit in memory."""

    @property
    def start(self) -> int: ...

    @property
    def end(self) -> int: ...

    def pieces(self) -> Iterator[Recording]: ...


class Retimed:
    """Readings moved to start about `at`, and perhaps repeated for ever, by whole scans."""

    def __init__(
        self,
        readings: Readings,
        at: int | None = None,
        *,
        loop: bool = False,
        pace: float | None = None,
    ) -> None:
        """`pace` is the interval of the slowest scans. By default, it is that of the rows."""
        gaps = np.diff(next(readings.pieces()).times)
        step = pace or (float(np.median(gaps)) if len(gaps) else 1e6)
        self._readings, self._loop = readings, loop
        self._shift = 0 if at is None else round((at - readings.start) // step * step)
        self._period = round(((readings.end - readings.start) / step + 0.01) // 1 * step + step)
        self.start, self.end = readings.start + self._shift, readings.end + self._shift

    def pieces(self) -> Iterator[Recording]:
        shift = self._shift
        while True:
            for piece in self._readings.pieces():
                yield Recording(piece.times + shift, piece.values)
            if not self._loop:
                return
            shift += self._period
