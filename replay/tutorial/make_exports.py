"""Writes the tutorial's case, tag list and two days of exports into the current folder."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

with tempfile.TemporaryDirectory() as scratch:
    made, scenario = Path(scratch), Path(__file__).with_name("grid.toml")
    command = [sys.executable, "-m", "gridsentry", "simulate", str(scenario), "-o", scratch]
    subprocess.run(command, check=True, capture_output=True)
    Path("case9.m").write_text((made / "site/case.m").read_text())

    meters = pd.read_csv(made / "site/meters.csv", dtype=str)
    meters["alias"] = "SCADA." + meters.id.str.replace(r"\W", "_", regex=True)
    is_load = meters.bus.isin(["5", "7", "9"]) & meters.to_bus.isna() & (meters.kind != "v")
    meters["sign"] = 1 - 2 * is_load
    columns = ["id", "kind", "bus", "to_bus", "alias", "sign"]
    meters[columns].to_csv("tags.csv", index=False)

    for day, source in (("monday", "history"), ("tuesday", "attacked")):
        readings = pd.read_csv(made / f"{source}.csv.gz", index_col=0, parse_dates=True)
        readings = (readings * meters.sign.to_numpy()).set_axis(meters.alias, axis=1)
        readings.index = readings.index.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M:%S")
        table = readings.round(4).to_csv(sep=";", decimal=",", index_label="Timestamp")
        Path(f"{day}.csv").write_text(f"Historian export\n{table}")
