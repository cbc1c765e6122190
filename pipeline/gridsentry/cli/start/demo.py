from typing import Annotated

import typer

from gridsentry.cli.arguments import DemoSpeed, ScenarioName


def demo(
    scenario: ScenarioName = "ieee118",
    speed: DemoSpeed = None,
    local: Annotated[bool, typer.Option("--local", help="One process, and no Kafka.")] = False,
    console: Annotated[
        bool, typer.Option("--console", help="Watch in the web console too, until Ctrl-C.")
    ] = False,
) -> None:
    """Attack a simulated grid, and watch the alarms come through a local Kafka."""
    from gridsentry.cli.output import results
    from gridsentry.demo.run import run_demo
    from gridsentry.simulate.families import read_scenario

    run_demo(read_scenario(scenario), results, speed, local=local, web=console)
