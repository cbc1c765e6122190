import os
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import cli

ROOT = Path(__file__).parents[2]


def assert_tells_the_story(output):
    assert "levels: area 1" in output
    assert "Found 6 of 6 attacks, with 0 false alarms" in output
    assert "level triggering saved" in output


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
