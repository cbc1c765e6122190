"""The manual's commands and examples, run as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "replay/tutorial", tmp_path / "tutorial")
    *earlier, replayed = (
        run(["sh", "-ec", block], folder) for block in blocks("guide/tutorial.md", "sh")
    )
    assert not any("warning" in done.stderr for done in (*earlier, replayed))
    raised, cleared = replayed.stdout.splitlines()
    assert re.match(r"2024-06-18T08:0.*RAISED .* P 4-5/1 has read", raised)
    assert re.match(r"2024-06-18T09:.*CLEARED", cleared)
    (example,) = blocks("guide/tutorial.md", "python")
    assert raised.partition("  P 4")[2] in run([sys.executable, "-c", example], folder).stdout


def test_a_researchers_own_detector(capsys):
    (example,) = blocks("guide/evaluation.md", "python")
    exec(example, names := {})
    assert len(example.splitlines()) <= 20
    delays = names["table"].query("detector == 'ewma'").delay.tolist()
    assert delays == sorted(delays, reverse=True)
    assert "signed" in capsys.readouterr().out


def test_every_page_is_in_the_readme_and_every_link_leads_somewhere():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in pages if f"({page.relative_to(ROOT)})" not in readme] == []
    for page in (ROOT / "README.md", *pages):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
