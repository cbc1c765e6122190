"""Reading speed, and the memory that `fit` and `replay` take on a large CSV recording.

Usage: python benchmarks/reading.py [GIGABYTES]
"""

import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from gridsentry.evaluate.residual.grids import simulation
from gridsentry.formats.recordings.archive import Archive
from gridsentry.site.folder import open_site
from gridsentry.times import DAY, format_time


def write_recording(folder: Path, size: float) -> Path:
    """One day of case118's readings, again and again on later days."""
    made, path = simulation("case118"), folder / "large.csv"
    made.write(folder)
    day = io.StringIO()
    np.savetxt(day, made.history.values, "%.6g", ",")
    rows, days = day.getvalue().splitlines(), 0
    with path.open("w") as file:
        file.write(",".join(["time", *made.site.ids]) + "\n")
        while file.tell() < size:
            stamps = map(format_time, made.history.times + days * DAY)
            file.writelines(f"{stamp},{row}\n" for stamp, row in zip(stamps, rows, strict=True))
            days += 1
    return path


def write_long(wide: Path, rows: int) -> Path:
    """The first rows again, as a historian's rows of time, tag and value."""
    path = wide.with_name("long.csv")
    for at, part in enumerate(pd.read_csv(wide, nrows=rows, chunksize=2000, index_col="time")):
        part.rename_axis(columns="tag").stack().rename("value").to_csv(
            path, mode="a", header=not at
        )
    return path


def measure(*arguments: object) -> str:
    command = [sys.executable, "-m", "gridsentry", *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = usage.ru_utime + usage.ru_stime
    return (
        f"{arguments[0]}: exit {status}, {seconds:.0f} CPU s, peak {usage.ru_maxrss / 1e3:.0f} MB"
    )


def speeds(site: Path, path: Path) -> str:
    """Ours sorts, converts and stores the readings too; pandas only parses them."""
    naming, start = open_site(site).naming, time.process_time()
    Archive([path], naming)
    ours, start = time.process_time() - start, time.process_time()
    for _ in pd.read_csv(path, chunksize=4096):
        pass
    megabytes = path.stat().st_size / 1e6
    theirs = megabytes / (time.process_time() - start)
    return f"{megabytes:.0f} MB: ours {megabytes / ours:.0f} MB a CPU second, pandas {theirs:.0f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        recording = write_recording(Path(scratch), 1e9 * float((sys.argv[1:] or [2])[0]))
        for job in ("fit", "replay"):
            print(measure(job, Path(scratch) / "site", recording), flush=True)
        for table in (recording, write_long(recording, 24_000)):
            print(table.name, speeds(Path(scratch) / "site", table), flush=True)
