"""Recordings of RTS-GMLC that were made apart from this code."""

import json

import pandas as pd
import pytest

from tests.support import cli, json_lines, slow

SCAN = pd.Timedelta("30s")
SCANS_ALLOWED = {
    "rts": {"offset": 30, "spread": 25, "alternating": 20, "ramp": 75},
    "rts-rough": {"offset": 110, "spread": 75, "alternating": 20, "ramp": 110},
}


@pytest.mark.parametrize(
    ("name", "case"),
    [("rts", "RTS_GMLC.m"), slow("rts-rough", "RTS_GMLC.m"), slow("rts", "RTS-GMLC.RAW")],
)
def test_every_attack_is_raised_in_time_named_and_cleared(field_data, tmp_path, name, case):
    folder, site = field_data / "recordings" / name, tmp_path / "site"
    cli("init", field_data / "cases" / case, "--meters", folder / "meters.csv", "-o", site)
    assert "warning" not in cli("fit", site, folder / "history.csv.gz").stderr
    alarms = json_lines(cli("replay", site, folder / "attacked.csv.gz", "--json"))
    attacks = json.loads((folder / "truth.json").read_text())
    raised = [alarm for alarm in alarms if alarm["state"] == "raised"]
    cleared = {a["episode"]: pd.Timestamp(a["time"]) for a in alarms if a["state"] == "cleared"}
    assert [alarm["kind"] for alarm in raised] == ["false-data"] * len(attacks)
    for alarm, attack in zip(raised, attacks, strict=True):
        delay = (pd.Timestamp(alarm["time"]) - pd.Timestamp(attack["start"])) / SCAN + 1
        assert 1 <= delay <= SCANS_ALLOWED[name][attack["kind"]]
        assert alarm["suspects"][0]["id"] in attack["meters"]
        assert 0 < (cleared[alarm["episode"]] - pd.Timestamp(attack["end"])) / SCAN <= 200
