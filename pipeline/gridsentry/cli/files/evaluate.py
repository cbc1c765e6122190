import json as jsonlib
from pathlib import Path
from typing import Annotated

import typer

from gridsentry.cli.arguments import Json

_MOST_ROWS = 100


def evaluate(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="An experiment.")] = None,
    list_them: Annotated[bool, typer.Option("--list", help="Name the experiments.")] = False,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="For the tables and plots.")
    ] = Path("results"),
    quick: Annotated[bool, typer.Option("--quick", help="A small size, to see it work.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")] = 1,
    site: Annotated[
        Path | None, typer.Option(help="For the experiment named site: a fitted site.")
    ] = None,
    recording: Annotated[
        list[Path] | None, typer.Option(help="For that experiment: clean readings.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a seeded experiment, and write its tables and plots."""
    from gridsentry.alerts.terminal import table
    from gridsentry.cli.output import log, print_json, results, say, spinner
    from gridsentry.errors import InputError, did_you_mean
    from gridsentry.evaluate.experiments import EXPERIMENTS
    from gridsentry.evaluate.results import Run

    if list_them or name is None:
        for key, experiment in EXPERIMENTS.items():
            if json:
                print_json({"name": key, "description": experiment.__doc__})
            else:
                say(f"{key:16}{experiment.__doc__}")
        return
    if name not in EXPERIMENTS:
        hint = did_you_mean(name, EXPERIMENTS)
        raise InputError(
            f"There is no experiment {name!r}.{hint} See `gridsentry evaluate --list`."
        )
    with spinner(f"Running {name}"):
        found = EXPERIMENTS[name](Run(quick, seed, site, tuple(recording or ())))
    for result in found:
        shown = result.shown()
        if json:
            for row in jsonlib.loads(result.table.to_json(orient="records")):
                print_json({"table": result.name, **row})
        elif result.printed:
            headers = [column.replace("_", " ") for column in shown.columns]
            results.print(table(headers, shown.head(_MOST_ROWS).values, result.title))
        log.info("Wrote %s.", " and ".join(map(str, result.write(output))))
