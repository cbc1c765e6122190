"""The manual: its commands and examples run as they stand, and its links and references hold."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from docs.tools import plots, references
from gridsentry.cli import build_app
from gridsentry.evaluate.experiments import EXPERIMENTS
from gridsentry.evaluate.results import Run

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
FRONT_PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
GRIDSENTRY = typer.main.get_command(build_app())
FENCED = re.compile(r"```(\w*)\n(.*?)```", re.S)


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, language):
    return [code for kind, code in FENCED.findall(text_of(page)) if kind == language]


def code_spans(page):
    return [" ".join(s.split()) for s in re.findall(r"`([^`]+)`", FENCED.sub("", text_of(page)))]


def command_lines(page):
    """The arguments of each `gridsentry` in the page's shell blocks."""
    for block in blocks(page, "sh"):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.search(r"(?:^|[ /])gridsentry ([^&|>]*)", line):
                yield shlex.split(found[1], comments=True)


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder after the tutorial's commands, and what each block of them printed."""
    folder = shutil.copytree(ROOT / "replay/tutorial", tmp_path_factory.mktemp("docs") / "tutorial")
    return folder, [run(["sh", "-ec", each], folder) for each in blocks("guide/tutorial.md", "sh")]


def test_the_tutorial(tutorial):
    folder, steps = tutorial
    assert not any("warning" in done.stderr for done in steps)
    raised, cleared = steps[-1].stdout.splitlines()
    assert re.match(r"2024-06-18T08:0.*RAISED .* P 4-5/1 has read", raised)
    assert re.match(r"2024-06-18T09:.*CLEARED", cleared)
    assert raised in text_of("guide/reading-to-alarm.md")
    (example,) = blocks("guide/tutorial.md", "python")
    assert raised.partition("  P 4")[2] in run([sys.executable, "-c", example], folder).stdout


@pytest.fixture(scope="module")
def zoned(tutorial, tmp_path_factory):
    """The tutorial's site with its time zone as a setting, and the files that other pages name."""
    folder = shutil.copytree(tutorial[0], tmp_path_factory.mktemp("docs") / "zoned")
    settings = folder / "site/site.toml"
    settings.write_text(
        settings.read_text().replace("[recordings]\n", '[recordings]\ntimezone = "Europe/Berlin"\n')
    )
    (folder / "exports").mkdir()
    shutil.copy(folder / "tuesday.csv", folder / "exports")
    shutil.copy(folder / "monday.csv", folder / "clean-day.csv")
    return folder


@pytest.mark.parametrize(
    ("page", "printed", "written"),
    [
        ("guide/reports.md", "RAISED", ["incident.html", "alarms.csv"]),
        ("guide/evaluation.md", "P 4-5/1", ["results/site.csv"]),
        ("operate/security.md", "site.alarms", []),
    ],
)
def test_other_pages_commands_run_on_the_tutorials_site(zoned, page, printed, written):
    lines = [each for each in command_lines(page) if "site" in each and "--broker" not in each]
    lines = [[*each, "--quick"] if each[0] == "evaluate" else each for each in lines]
    assert printed in "".join(run(["gridsentry", *each], zoned).stdout for each in lines)
    assert all((zoned / name).stat().st_size for name in written)


def test_the_plots_can_be_drawn(zoned):
    upper, lower = plots.attack_trace(zoned / "site", zoned / "tuesday.csv").axes
    measured, implied = (line.get_ydata() for line in upper.lines)
    level, threshold = (line.get_ydata() for line in lower.lines)
    assert (measured - implied)[level >= threshold[0]].mean() == pytest.approx(5, abs=1)
    panels = plots.delay_against_period(Run(quick=True)).axes
    assert [len(panel.containers) for panel in panels] == [3, 3, 3]


def test_a_researchers_own_detector(capsys):
    (example,) = blocks("guide/evaluation.md", "python")
    exec(example, names := {})
    assert len(example.splitlines()) <= 20
    delays = names["table"].query("detector == 'ewma'").delay.tolist()
    assert delays == sorted(delays, reverse=True)
    assert "signed" in capsys.readouterr().out


def parse(arguments):
    """As the command would, with its checks of each value, but without running it."""
    name, *rest = arguments
    values = GRIDSENTRY.commands[name].make_context(name, rest).params
    if name == "evaluate":
        assert values["name"] in EXPERIMENTS


def flags_of(*commands):
    names = (each.opts + each.secondary_opts for command in commands for each in command.params)
    return {"--help"}.union(*names)


def check_mention(span):
    """A mention in prose may leave arguments out, but its command and its flags must exist."""
    words = span.removeprefix(".venv/bin/").split()
    if words[0] == "gridsentry" and len(words) > 1:
        words = words[1:]
        allowed = flags_of(GRIDSENTRY if words[0][0] == "-" else GRIDSENTRY.commands[words[0]])
    elif words[0] in GRIDSENTRY.commands:
        allowed = flags_of(GRIDSENTRY.commands[words[0]])
    elif words[0].startswith("--"):
        allowed = flags_of(GRIDSENTRY, *GRIDSENTRY.commands.values())
    else:
        return
    assert set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", span)) <= allowed, span
    if words[0] == "evaluate" and len(words) > 1 and re.match("[a-z]", words[1]):
        assert words[1] in EXPERIMENTS, span


@pytest.mark.parametrize("page", FRONT_PAGES + MANUAL, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_command_is_one_that_gridsentry_takes(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in command_lines(page):
        # Some flags check that their file exists.
        for name in filter(re.compile(r"[\w-]+\.\w+").fullmatch, arguments):
            Path(name).touch()
        parse(arguments)
    for span in code_spans(page):
        check_mention(span)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("replay site day.csv --reprot page.html", "No such option"),
        ("replay site", "Missing"),
        ("worker site --broker", "requires an argument"),
        ("replay site day.csv --workers many", "valid integer"),
        ("evaluate nothing", "nothing"),
    ],
)
def test_a_wrong_command_would_be_noticed(line, fault):
    with pytest.raises(Exception, match=fault):
        parse(line.split())


def test_the_references_are_up_to_date():
    for path, text in references.pages().items():
        assert text_of(path) == text, f"run `make references` to rewrite {path.name}"


def test_the_source_files_that_pages_name_exist():
    spans = (span for page in FRONT_PAGES + MANUAL for span in code_spans(page))
    paths = [span for span in spans if re.fullmatch(r"[a-z][a-z_/]*(\.py|/)", span)]
    bases = (ROOT, ROOT / "pipeline/gridsentry")
    assert paths
    assert [path for path in paths if not any((base / path).exists() for base in bases)] == []


def test_the_home_page_lists_every_page():
    home = ROOT / "docs/README.md"
    links = (f"({page.relative_to(home.parent)})" for page in MANUAL if page != home)
    assert [link for link in links if link not in text_of(home)] == []


@pytest.mark.parametrize("page", FRONT_PAGES, ids=lambda page: page.name)
def test_links_from_outside_the_manual_lead_somewhere(page):
    """`make docs` checks those within it."""
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", text_of(page)):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(ROOT / target).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
