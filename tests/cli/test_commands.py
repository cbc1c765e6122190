import os
import pty
import subprocess
import sys
import time
from datetime import datetime

import pytest

from tests.support import COMMAND, attack, cli, json_lines, simulated, started, wait_for

ALARM_FIELDS = {"id", "episode", "state", "kind", "detector", "severity", "time", "onset", "areas"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    offset = attack(meters=["P 2-3/1"], sigmas=8)
    simulated(history="2h", errors={"line": 0, "gain": 0}, attack=[offset]).write(folder)
    return folder


def test_a_site_with_no_fit_warns_and_runs(folder):
    done = cli("replay", folder / "site", folder / "attacked.csv.gz", "--json")
    alarm = json_lines(done)[0]
    assert "has no fit" in done.stderr
    assert alarm.keys() >= ALARM_FIELDS
    assert alarm["time"].startswith("2024-06-03T10:0")
    assert alarm["suspects"][0].items() >= {"id": "P 2-3/1", "unit": "MW"}.items()


@pytest.mark.slow
def test_init_check_and_fit(folder, tmp_path):
    assert (
        json_lines(cli("init", "case14", "-o", tmp_path, "--areas", 3, "--json"))[0]["meters"] == 82
    )
    assert "It has no fit yet" in cli("check", tmp_path).stdout
    assert "a scan every 30 s" in cli("fit", tmp_path, folder / "history.csv.gz").stdout
    (checked,) = json_lines(cli("check", tmp_path, "--json"))
    assert (checked["fitted"], checked["areas"], checked["blind"]) == (True, ["1", "2", "3"], [])


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_stays_out_of_the_results(folder):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "replay", folder / "site", folder / "attacked.csv.gz", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as process:
        os.close(theirs)
        shown = b""
        while b"Episodes" not in shown:
            shown += os.read(ours, 65536)
        lines = process.stdout.read().splitlines()
    os.close(ours)
    assert b"Replaying" in shown
    assert [line[:1] for line in lines] == [b"{", b"{"]


def test_a_name_cannot_drive_the_terminal(tmp_path):
    (tmp_path / "list.csv").write_text("id,kind,bus\n[red]\x1b[2Jx,p,8\n")
    cli("init", "case14", "--meters", tmp_path / "list.csv", "-o", tmp_path / "site")
    assert r"[red]\x1b[2Jx" in cli("check", tmp_path / "site").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("check nowhere", "there is no site.toml here"),
        ("init missing.m -o new", "missing.m: No such file"),
        ("init case14 -o new --areas 99", "Give 1 to 14"),
        ("init case14 -o truth.json/new", "Not a directory"),
        ("replay site missing.csv", "missing.csv: No such file"),
        ("replay site attacked.csv.gz --detector sined", "Did you mean 'signed'"),
        ("replay site attacked.csv.gz --workers 2", "needs --broker"),
        ("alarms site --broker nonsense", "is not HOST:PORT"),
        ("simulate ieee18 -o new", "Did you mean 'ieee118'"),
        ("simulate ieee118", "either -o"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(folder, arguments, message):
    done = cli(*arguments.split(), code=2, cwd=folder)
    assert message in done.stderr
    assert not done.stdout
    assert not (folder / "new").exists()


def test_help_loads_no_numerical_library():
    code = "import sys, gridsentry.cli as c; c.build_app(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.slow
def test_from_to_now_and_speed(folder):
    replay = ("replay", folder / "site", folder / "attacked.csv.gz", "--json")
    before = time.time()
    done = cli(
        *replay, "--from", "2024-06-03T09:50Z", "--to", "2024-06-03 10:30", "--now", "--speed", 3000
    )
    (alarm,) = json_lines(done)
    assert 9 * 60 < datetime.fromisoformat(alarm["onset"]).timestamp() - before < 14 * 60
    assert "times outside --from and --to: 639" in done.stderr


@pytest.mark.slow
def test_a_loop_finds_the_attack_again_a_recording_later(folder, tmp_path):
    log = tmp_path / "log"
    with started(log, "replay", folder / "site", folder / "attacked.csv.gz", "--loop"):
        wait_for(lambda: "2024-06-03T22:0" in log.read_text())
    assert "2024-06-03T16:0" in log.read_text()
