import json
import math
import signal
import urllib.request

import pytest
from rich.console import Console

from gridsentry.demo import run
from tests.alerts.console.support import ask
from tests.support import bundled, started, wait_for

SCENARIO = """
case = "case14"
history = "2h"
duration = "6min"
rtu = { interval = "2s" }
attack = [{ kind = "offset", start = "3min", duration = "1min", meters = ["P 4-5/1"], sigmas = 8 }]
"""


def past_alarms(url):
    with urllib.request.urlopen(url + "api/events") as stream:
        next(line for line in stream if line == b"event: alarms\n")
        return json.loads(next(stream).removeprefix(b"data: "))["past"]


def test_in_one_process_the_console_gets_the_alarms_and_their_evidence(monkeypatch):
    (simulation, plan), boards = bundled(), []
    monkeypatch.setattr(run, "play", lambda _: simulation)
    monkeypatch.setattr(run, "fit_history", lambda *_: plan.site)
    monkeypatch.setattr(run, "stay_up", boards.append)
    monkeypatch.setattr("webbrowser.open", lambda _: True)
    run.run_demo(simulation.scenario, Console(quiet=True), math.inf, local=True, web=True)
    (board,) = boards
    first = next(
        row for row in board.views()["alarms"]["past"][::-1] if "P 2-3/1" in row["summary"]
    )
    times = board.evidence(first["episode"], "P 2-3/1")["series"]["times"]
    assert times[0] < simulation.truth[0].start < times[-1]


@pytest.mark.slow
@pytest.mark.parametrize("on_kafka", [False, True])
def test_the_console_opens_and_stays_up(on_kafka, tmp_path, monkeypatch, request):
    browser, opened, log = tmp_path / "browser", tmp_path / "opened", tmp_path / "log"
    browser.write_text(f'#!/bin/sh\nprintf %s "$1" > "{opened}"\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    if on_kafka:
        request.getfixturevalue("kafka_is_installed")
    else:
        monkeypatch.setenv("PATH", "")
        monkeypatch.delenv("JAVA_HOME", raising=False)
    (scenario := tmp_path / "short.toml").write_text(SCENARIO)
    with started(log, "demo", scenario, "--console", "--speed", "100") as process:
        wait_for(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None, 300)
        assert ("Apache Kafka is up" in log.read_text()) == on_kafka, log.read_text()
        url = opened.read_text()
        episode = f"{url}api/episodes/{wait_for(lambda: past_alarms(url))[-1]['episode']}"
        series = json.loads(ask(episode + "/evidence?suspect=P+4-5/1")[1])["series"]
        assert series["times"][0] < json.loads(ask(episode)[1])["onset"] < series["times"][-1]
        assert ask(episode + "/notes", {"operator": "Desk 2"})[0] == 204
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    assert "Traceback" not in log.read_text()
