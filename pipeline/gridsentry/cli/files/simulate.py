from pathlib import Path
from typing import Annotated

import typer

from gridsentry.cli.arguments import Json, OptionalBroker, RealSpeed, ScenarioName
from gridsentry.times import now


def simulate(
    scenario: ScenarioName,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For the site, recordings and truth."
        ),
    ] = None,
    broker: OptionalBroker = None,
    speed: RealSpeed = None,
    json: Json = False,
) -> None:
    """Make telemetry with attacks: as files or, with --broker, on Kafka in real time."""
    if (output is None) == (broker is None):
        raise typer.BadParameter("give either -o FOLDER or --broker ADDR")
    from gridsentry.cli.output import log, print_json, progress_bar, say
    from gridsentry.cli.sending import connect, send
    from gridsentry.engine.feed import Feed
    from gridsentry.engine.kafka.consume.streams import obeying
    from gridsentry.engine.kafka.wire.topics import Topics
    from gridsentry.errors import some_of
    from gridsentry.simulate.families import play, read_scenario

    chosen, cluster = read_scenario(scenario), None if broker is None else connect(broker)
    with progress_bar("Simulating") as advance:
        simulation = play(chosen)
        if output:
            advance(0.5, "Writing")
            simulation.write(output)
            log.info("Wrote site, history.csv.gz, attacked.csv.gz and truth.json in %s.", output)
    if cluster:
        simulation = simulation.starting_at(now())
    for attack in (truth.to_json() for truth in simulation.truth):
        if json:
            print_json(attack)
        else:
            span = f"{attack['start']} to {attack['end']}"
            say(f"{span}  {attack['kind']}  {some_of(attack['meters'])}")
    if cluster:
        feed = Feed(simulation.site, simulation.attacked)
        topics, batches = (
            Topics(simulation.site.settings),
            feed.live(speed or 1.0, simulation.delays),
        )
        send(cluster, simulation.site, obeying(cluster, topics, feed, batches))
