"""The public field files' listed values, through `inspect --json`."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from gridsentry import InputError
from gridsentry.cli import build_app


@pytest.fixture
def inspect(field_data):
    def run(name):
        arguments = ["inspect", str(field_data / name), "--json"]
        return json.loads(CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout)

    return run


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *(
            (name, {"buses": 73, "branches": 120, "load_mw": 8550})
            for name in ("RTS_GMLC.m", "RTS-GMLC.RAW", "rts_gmlc_pandapower_net.json")
        ),
        ("IEEE_14_bus.raw", {"buses": 14, "branches": 20}),
        ("IEEE_118_bus.raw", {"buses": 118, "branches": 186}),
        ("pm_case5.m", {"buses": 5}),
        ("pm_case7_tplgy.m", {"buses": 7}),
        ("pm_frankenstein_00.m", {"buses": 4}),
        ("pm_frankenstein_00.raw", {"buses": 4}),
        ("pp_case14.json", {"buses": 14, "load_mw": 259}),
        ("pp_case24_ieee_rts.mat", {"buses": 24, "branches": 38}),
    ],
)
def test_cases(inspect, name, expected):
    found = inspect(f"cases/{name}")
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "rows", "firsts"),
    [
        ("c37118/C37.118_1PMU_TCP.pcap", 252, [100044.35, -89.93]),
        ("c37118/C37.118_1PMU_UDP.pcap", 356, [100.08, -89.8]),
        ("c37118/C37.118_4in1PMU_TCP.pcap", 1342, []),
        ("c37118/annex_cfg2_data.bin", 1, [133987.38, 0]),
        ("comtrade/delaparra/Comtrade1.cfg", 7200, []),
        ("comtrade/dparrini/sample_ascii.cfg", 40, [-9.39606]),
        ("comtrade/dparrini/sample_ascii.cff", 40, [-9.39606]),
        ("comtrade/wisp/2.cfg", 19680, [75.64518]),
        ("comtrade/yonwoo/test2.cfg", 950, [0.99354]),
        ("series/gmlc_two_bus_event.csv", 4500, [543.42]),
        ("series/RollingSystemFrequency_20190819_1757.csv", 5757, [50.039]),
        ("load/DAY_AHEAD_regional_Load.csv", 8784, [985.01979]),
        ("load/RT_APS_Promod_2020.csv", 366, [2801]),
        ("recordings/rts/history.csv.gz", 5760, [4.18]),
    ],
)
def test_recordings(inspect, name, rows, firsts):
    found = inspect(name)
    assert found["rows"] == rows
    assert [c["first"] for c in found["channels"][: len(firsts)]] == pytest.approx(firsts, rel=3e-4)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("c37118/C37.118_1PMU_TCP.pcap", "2008-08-01T16:05:30.12", "2008-08-01T16:05:35.14"),
        ("series/RollingSystemFrequency_20190819_1757.csv", "2019-08-09", "2019-08-09T23:59"),
        ("load/DAY_AHEAD_regional_Load.csv", "2020-01-01", "2020-12-31T23:00"),
        ("load/RT_LDWP_Promod_2020.csv", "2020-01-01", "2020-12-31T23:55"),
    ],
)
def test_spans(inspect, name, start, end):
    found = inspect(name)
    for text, expected in ((found["start"], start), (found["end"], end)):
        assert abs(pd.Timestamp(text) - pd.Timestamp(expected, tz="UTC")) < pd.Timedelta("1ms")


def test_particulars(inspect):
    assert (
        inspect("series/RollingSystemFrequency_20190819_1757.csv")["channels"][0]["min"] == 48.889
    )
    event = inspect("series/gmlc_two_bus_event.csv")["channels"]
    assert min(c["min"] for c in event if c["name"].endswith(".F")) == pytest.approx(
        59.77, abs=0.005
    )
    assert inspect("comtrade/zhang/ascii_1991.cfg")["start"].startswith("2015-09-17")
    assert inspect("comtrade/wisp/2.cfg")["channels"][0]["unit"].lower() == "kv"
    rough = inspect("recordings/rts-rough/attacked.csv.gz")
    assert sum(c["missing"] for c in rough["channels"]) / 459 / 2880 == pytest.approx(
        0.001, rel=0.2
    )
    with pytest.raises(InputError, match="186 of 45,600"):
        inspect("comtrade/zhang/ascii_cff_2013.cff")
