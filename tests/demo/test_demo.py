import os
import site
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.console import Console

from gridsentry.demo import run
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.simulate.grid.scenario import Scenario
from tests.support import attack, cli

ROOT = Path(__file__).parents[2]


def assert_tells_the_story(output, attacks=6):
    assert "levels: area 1" in output
    assert f"Found {attacks} of {attacks} attacks, with 0 false alarms" in output
    assert "level triggering saved" in output


def test_a_short_scenario_on_kafka(broker, monkeypatch):
    """The tests' broker stands in for the one that the demo would start."""
    monkeypatch.setattr(run, "local_broker", lambda: nullcontext(SimpleNamespace(address=broker)))
    scenario = Scenario.model_validate(
        {
            "name": "short-demo",
            "case": "case14",
            "history": "30min",
            "duration": "4min",
            "rtu": {"interval": "2s"},
            "attack": [attack(start="1min", duration="1min", meters=["P 4-5/1"], sigmas=8)],
        }
    )
    console = Console(width=120, force_terminal=False)
    with console.capture() as captured:
        run.run_demo(scenario, console, 100, local=False)
    assert "short-demo.alarms" in Cluster(broker).partition_counts()
    assert_tells_the_story(captured.get(), attacks=1)


@pytest.mark.usefixtures("kafka_is_installed")
@pytest.mark.slow
def test_on_kafka():
    done = cli("demo")
    assert "Apache Kafka is up" in done.stderr
    assert_tells_the_story(done.stdout)


@pytest.mark.slow
def test_from_a_wheel_outside_the_checkout_with_no_java(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "installed")
    pages = {path.suffix for path in (tmp_path / "installed/gridsentry/alerts").rglob("*")}
    assert pages >= {".html", ".css", ".js"}
    # -S leaves out the editable install, and so the checkout.
    path = os.pathsep.join([str(tmp_path / "installed"), *site.getsitepackages()])
    done = subprocess.run(
        [sys.executable, "-S", "-m", "gridsentry", "demo", "--speed", "300"],
        env=os.environ | {"PATH": "", "PYTHONPATH": path},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "needs Java 17" in done.stderr
    assert_tells_the_story(done.stdout)
