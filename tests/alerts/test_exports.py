"""The files that `replay` and `alarms` write."""

import codecs
import csv
import os
from dataclasses import replace

import pandas as pd
import pytest
import typer

import gridsentry
from gridsentry import jobs
from gridsentry.alerts.spreadsheet import Spreadsheet
from gridsentry.cli.alarms.alarms import alarms as alarms_command
from gridsentry.cli.start.replay import replay as replay_command
from gridsentry.detect.base import Suspect
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.site.fit_file import write_fit
from gridsentry.site.folder import read_settings
from gridsentry.stages.alarm import Alarm
from tests.alerts.pages import Page
from tests.support import bundled, cli, json_lines, started, wait_for

ALARM = Alarm(
    "a", "e", "raised", "false-data", "signed", "critical", 0, 0, (), (), "", "s", "", 9, 8
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (simulation, plan) = tmp_path_factory.mktemp("exports"), bundled()
    short = replace(simulation, history=simulation.history[:2], attacked=simulation.attacked[:300])
    short.write(folder)
    write_fit(folder / "site/fit.npz", plan.site.fit)
    return folder


def rows_of(path, **options):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **options))


@pytest.mark.slow
def test_replay_writes_both_files_and_prints_as_before(folder, tmp_path):
    files = ("--report", tmp_path / "report.html", "--csv", tmp_path / "alarms.csv")
    printed = json_lines(
        cli("replay", folder / "site", folder / "attacked.csv.gz", "--json", *files)
    )
    rows = rows_of(tmp_path / "alarms.csv")
    assert [(r["id"], r["time"]) for r in rows] == [(a["id"], a["time"]) for a in printed]
    assert float(rows[0]["offset"]) == printed[0]["suspects"][0]["offset"]
    assert printed[0]["summary"] in Page(tmp_path / "report.html").text
    assert len(list(tmp_path.iterdir())) == 2


def test_the_python_api_reports_what_was_skipped_through_a_link(folder, tmp_path):
    (link := tmp_path / "latest.html").symlink_to("report.html")
    frame = pd.read_csv(folder / "attacked.csv.gz").assign(stranger=1.0)
    found = gridsentry.replay(folder / "site", frame, report=str(link))
    text = Page(tmp_path / "report.html").text
    assert link.is_symlink()
    assert found.summary[0] in text
    assert "in 300 rows" in text
    assert "Skipped stranger" in text


def test_a_file_that_cannot_or_must_not_be_written_is_refused_before_reading(folder, tmp_path):
    (inputs := tmp_path / "inputs").mkdir()
    for name in ("broken.csv", "event.cfg", "event.DAT"):
        (inputs / name).write_text("no recording")
    os.link(inputs / "broken.csv", tmp_path / "hard")
    (tmp_path / "soft").symlink_to(inputs / "broken.csv")
    os.mkfifo(tmp_path / "pipe")
    kept = [inputs / "broken.csv", inputs / "event.DAT", tmp_path / "hard", tmp_path / "soft"]
    refusals = {
        **dict.fromkeys([*kept, *(folder / "site").iterdir()], "one of the inputs"),
        tmp_path / "absent/report.html": "its folder does not exist",
        tmp_path / ("x" * 250): "too long",
        tmp_path / "pipe": "a device or a pipe",
        tmp_path: "a folder",
    }
    for path, why in refusals.items():
        with pytest.raises(gridsentry.InputError, match=why):
            gridsentry.replay(folder / "site", inputs, report=path)
    assert {path.read_text() for path in kept} == {"no recording"}
    assert jobs.output_file(inputs / "new.html", folder / "site", [inputs])
    assert len(list(inputs.iterdir())) == 3


def test_flags_that_would_lose_a_file_are_refused(folder, tmp_path):
    inputs, path = (folder / "site", [folder / "attacked.csv.gz"]), tmp_path / "out"
    with pytest.raises(typer.BadParameter, match="never ends"):
        replay_command(*inputs, report=path, loop=True)
    with pytest.raises(typer.BadParameter, match="same file"):
        replay_command(*inputs, report=path, csv=path)
    with pytest.raises(gridsentry.InputError, match="one of the inputs"):
        replay_command(*inputs, csv=folder / "attacked.csv.gz")
    assert not path.exists()


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@A1", "\t=1", "\r=1", 'a;=1+1;"', "a\n=1"])
def test_no_name_becomes_a_formula(name, tmp_path):
    sheet = Spreadsheet(path := tmp_path / "alarms.csv")
    suspect = Suspect(name, 0, offset=-2.5, unit="MW")
    list(sheet.noting([replace(ALARM, suspects=(suspect,), summary=name, cause=name)]))
    sheet.save()
    for separator in ",;":
        lines = path.read_text("utf-8-sig").splitlines()
        _, row = csv.reader(lines, delimiter=separator)
        assert {cell for cell in row if cell.startswith(tuple("=+-@\t\r"))} <= {"-2.5"}
    assert rows_of(path)[0]["offset"] == "-2.5"


def test_excel_is_told_that_it_is_utf8(tmp_path):
    sheet = Spreadsheet(path := tmp_path / "alarms.csv")
    list(sheet.noting([replace(ALARM, suspects=(Suspect('Süd, "変電所"', 0),))]))
    sheet.save()
    assert path.read_bytes().startswith(codecs.BOM_UTF8)
    assert pd.read_csv(path).suspect.tolist() == ['Süd, "変電所"']


@pytest.fixture(scope="module")
def site_with_an_alarm(broker, folder):
    settings = folder / "site/site.toml"
    settings.write_text(settings.read_text().replace("attack-kinds", "exports"))
    cluster, topics = Cluster(broker), Topics(read_settings(folder / "site"))
    topics.create(cluster, "alarms")
    writer = Writer(cluster)
    for _ in range(2):
        topics.write(writer, ALARM)
    writer.flush()
    return folder / "site"


def test_alarms_writes_each_alarm_once(broker, site_with_an_alarm, tmp_path):
    alarms_command(site_with_an_alarm, broker, csv=tmp_path / "alarms.csv")
    assert [row["id"] for row in rows_of(tmp_path / "alarms.csv")] == [ALARM.id]


@pytest.mark.slow
def test_following_writes_the_file_when_it_is_stopped(broker, site_with_an_alarm, tmp_path):
    log, path = tmp_path / "log", tmp_path / "alarms.csv"
    with started(
        log, "alarms", site_with_an_alarm, "--broker", broker, "--follow", "--csv", path
    ) as process:
        wait_for(lambda: "RAISED" in log.read_text())
        process.terminate()
        assert process.wait(30) == 0
    assert [row["id"] for row in rows_of(path)] == [ALARM.id]
