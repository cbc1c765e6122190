"""How long commands take to start, beside the bare imports that they cannot do without.

Usage: python benchmarks/startup.py
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

ROUNDS = 5
GRIDSENTRY = ["-m", "gridsentry"]
SCENARIO = """
case = "case14"
history = "8h"
duration = "6h"
rtu = { interval = "30s" }
attack = [{ kind = "offset", start = "1h", duration = "1h", meters = ["P 4-5/1"], sigmas = 6 }]
"""


def run(arguments: list[str], folder: Path, **environment: str) -> tuple[float, float]:
    """Wall and CPU seconds."""
    start, before = time.perf_counter(), os.times()
    subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment,
        capture_output=True,
        check=True,
    )
    after = os.times()
    cpu = after.children_user + after.children_system
    return time.perf_counter() - start, cpu - before.children_user - before.children_system


def main(folder: Path) -> None:
    # An installed package has its bytecode.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    (folder / "small.toml").write_text(SCENARIO)
    run([*GRIDSENTRY, "simulate", "small.toml", "-o", "."], folder)
    fit = [*GRIDSENTRY, "fit", "site", "history.csv.gz"]
    cold = run(fit, folder, NUMBA_CACHE_DIR=str(folder / "kernels"))
    print("fit with no kernel compiled: {:.0f} s, CPU {:.0f} s".format(*cold), flush=True)
    commands = {
        "--help": [*GRIDSENTRY, "--help"],
        "  importing typer and its help alone": ["-c", "import typer.rich_utils"],
        "replay": [*GRIDSENTRY, "replay", "site", "attacked.csv.gz"],
        "  importing the libraries alone": ["-c", "import numba, pandas, scipy.sparse.linalg"],
    }
    for arguments in commands.values():
        run(arguments, folder)
    rounds = [[run(arguments, folder) for arguments in commands.values()] for _ in range(ROUNDS)]
    for name, times in zip(commands, zip(*rounds, strict=True), strict=True):
        wall, cpu = map(median, zip(*times, strict=True))
        print(f"{name}: {wall:.2f} s, CPU {cpu:.2f} s")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
