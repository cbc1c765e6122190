import pandas as pd
import pytest

import gridsentry
from tests.detect.agc.control_centre import ATTACK, HISTORY, METERS, export
from tests.support import cli, json_lines


def site_in(folder, without=()):
    lines = [line for line in METERS.splitlines() if not line.startswith(tuple(without))]
    (folder / "list.csv").write_text("\n".join(lines))
    gridsentry.init(None, folder / "site", meters=folder / "list.csv")
    return folder / "site"


def assert_one_episode(alarms, table, suspect, among=1):
    """`among` is 2 where the readings cannot tell two frequency meters apart."""
    alarms = alarms[alarms.kind == "false-data"]
    assert [state for state in alarms.state if state != "updated"] == ["raised", "cleared"]
    raised, cleared = (pd.Timestamp(t).tz_localize(None) for t in alarms.time.iloc[[0, -1]])
    assert table.index[ATTACK.start] <= raised < table.index[ATTACK.start + 64]
    assert table.index[ATTACK.stop] < cleared < table.index[ATTACK.stop + 120]
    assert suspect in [named["id"] for named in alarms.suspects.iloc[-1][:among]]


@pytest.mark.parametrize(("nominal", "scan"), [(50, 2.0), (60, 0.2)])
@pytest.mark.slow
def test_init_fit_and_replay_on_a_table_in_hz_and_mw(tmp_path, nominal, scan):
    table, site = export(nominal, scan, false_hz=0.05), tmp_path / "site"
    (tmp_path / "list.csv").write_text(METERS)
    table[:HISTORY].to_csv(tmp_path / "history.csv")
    table[HISTORY:].to_csv(tmp_path / "today.csv")
    cli("init", "--meters", tmp_path / "list.csv", "-o", site)
    assert 'detectors = ["balance"]' in (site / "site.toml").read_text()
    (fit,) = json_lines(cli("fit", site, tmp_path / "history.csv", "--json"))
    assert fit["scan_seconds"] == [scan]
    alarms = json_lines(cli("replay", site, tmp_path / "today.csv", "--json"))
    assert_one_episode(pd.DataFrame(alarms), table, "North Hz")


@pytest.mark.parametrize("without", [(), ("North PMU", "South out"), ("North PMU", "North out")])
@pytest.mark.parametrize("scan", [0.2, 2.0, 4.0])
@pytest.mark.slow
def test_with_no_fit_it_learns_from_the_stream(tmp_path, scan, without):
    table = export(50 if scan == 2 else 60, scan, false_hz=0.05)
    alarms = gridsentry.replay(site_in(tmp_path, without), table)
    assert_one_episode(alarms, table, "North Hz", among=2 if without else 1)


@pytest.mark.parametrize("meter", ["South Hz", "South set", "North out", "North PMU"])
def test_a_column_that_is_edited_afterwards_is_named(tmp_path, meter):
    table = export(50, 0.2).copy()
    error = {"South Hz": 0.03, "North PMU": 30, "North out": 40}.get(meter)
    ramp = [0.5 * (scan + 1) for scan in range(len(ATTACK))]
    table.loc[table.index[ATTACK], meter] += error or ramp
    assert_one_episode(
        gridsentry.replay(site_in(tmp_path), table), table, meter, 1 + ("PMU" in meter)
    )


def test_a_skew_of_one_scan_and_a_gap_do_not_alarm_on_load_steps(tmp_path):
    table = export(50, 0.2).copy()
    table[["North out", "North PMU"]] = table[["North out", "North PMU"]].shift(1)
    alarms = gridsentry.replay(site_in(tmp_path), table.drop(table.index[1695:1730]))
    assert "false-data" not in set(alarms.kind)


def test_a_deadband_on_the_control_error_does_not_alarm(tmp_path):
    alarms = gridsentry.replay(site_in(tmp_path), export(50, 1.0, deadband=10.0))
    assert "false-data" not in set(alarms.kind)


def test_a_poor_history_is_told(tmp_path, caplog):
    site = site_in(tmp_path)
    gridsentry.fit(site, export(50, 0.2)[:100])
    assert "balance has no fit: it needs 300 complete scans" in caplog.text
    gridsentry.fit(site, export(50, 0.2)[:500] * 0 + 50)
    assert "a signal never changes" in caplog.text


def test_meters_with_no_identity_between_them_are_refused(tmp_path):
    with pytest.raises(gridsentry.InputError, match="No detector can run"):
        site_in(tmp_path, ("North", "South set", "South out"))


def test_ou_mle_reads_its_own_table_of_settings(tmp_path):
    site, table = site_in(tmp_path), export(60, 0.2, false_hz=0.05)
    assert gridsentry.replay(site, table, detectors=["ou-mle"]).query("kind == 'false-data'").empty
    settings = (site / "site.toml").read_text()
    assert "\n[ou-mle]\n" in settings
    (site / "site.toml").write_text(settings.replace("# band_scans = 3000", "band_scans = 1000"))
    alarms = gridsentry.replay(site, table, detectors=["ou-mle"]).query("kind == 'false-data'")
    assert set(alarms.detector) == {"ou-mle"}
    assert len(gridsentry.check(site)) == 7
