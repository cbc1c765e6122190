"""What a file holds, as it was understood."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError
from gridsentry.formats.cases.case import is_case, read_case
from gridsentry.formats.recordings.naming import split_unit
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.sheet import Sheet
from gridsentry.formats.recordings.sources import expand, read_sheets
from gridsentry.times import FOREVER, NEVER, format_time


@dataclass
class _Channel:
    """The running summary of one channel.

    `first` is the earliest reading. `missing` counts the rows for it that hold none.
    """

    name: str
    unit: str
    first: float | None = None
    min: float | None = None
    max: float | None = None
    missing: int = 0


def survey(path: Path, options: ReadOptions, tally: Tally) -> dict[str, Any]:
    if not path.is_dir() and is_case(path):
        case = read_case(path)
        network = case.network
        tally.notes += case.notes
        load = round(float(network.buses.load.real.sum()) * network.base_mva, 6)
        counts = {"buses": network.bus_count, "branches": network.branch_count}
        return {
            "kind": "case",
            **counts,
            "load_mw": load,
            "generators": len(network.generators.bus),
        }
    channels: dict[tuple[str, str, int], _Channel] = {}
    earliest: dict[tuple[str, str, int], int] = {}
    start, end, times = FOREVER, NEVER, 0
    for source in expand([path], tally):
        for sheet in read_sheets(source, None, options, tally):
            start, end = min(start, int(sheet.times.min())), max(end, int(sheet.times.max()))
            times += len(np.unique(sheet.times))
            for key, stamps, values in _by_channel(sheet):
                name, unit = split_unit(key[0])
                channel, known = (
                    channels.setdefault(key, _Channel(name, key[1] or unit)),
                    np.isfinite(values),
                )
                channel.missing += len(known) - int(known.sum())
                tally.readings += int(known.sum())
                if known.any():
                    stamps, values = stamps[known], values[known]
                    if stamps.min() < earliest.get(key, FOREVER):
                        earliest[key], channel.first = (
                            int(stamps.min()),
                            float(values[stamps.argmin()]),
                        )
                    channel.min = float(
                        values.min(initial=np.inf if channel.min is None else channel.min)
                    )
                    channel.max = float(
                        values.max(initial=-np.inf if channel.max is None else channel.max)
                    )
    if not times:
        raise InputError(f"{path}: it holds no readings.")
    tally.skipped["empty or bad values"] += sum(channel.missing for channel in channels.values())
    span = {
        "rows": tally.rows,
        "times": times,
        "start": format_time(start),
        "end": format_time(end),
    }
    return {"kind": "recording", **span, "channels": [asdict(each) for each in channels.values()]}


def _by_channel(sheet: Sheet) -> Iterator[tuple[tuple[str, str, int], Ints, Floats]]:
    """A key has the name, the unit, and how many channels before it had that name."""
    seen = Counter[str]()
    if sheet.channel is None:
        parts = [(sheet.times, column) for column in np.ascontiguousarray(sheet.values.T)]
    else:
        order = np.argsort(sheet.channel, kind="stable")
        rows = np.split(order, np.bincount(sheet.channel, minlength=len(sheet.names)).cumsum()[:-1])
        parts = [(sheet.times[own], sheet.values[own, 0]) for own in rows]
    for name, unit, (times, values) in zip(sheet.names, sheet.units, parts, strict=True):
        seen[name] += sheet.channel is None
        yield (name, unit, seen[name]), times, values
