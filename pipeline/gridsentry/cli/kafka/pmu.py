import time
from contextlib import suppress
from typing import Annotated

import typer

from gridsentry.cli.arguments import RealSpeed, ScenarioName
from gridsentry.times import now


def pmu(
    scenario: ScenarioName,
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, metavar="N", help="The port to listen on; 0 picks a free one."
        ),
    ] = 4712,
    stream: Annotated[
        int, typer.Option("--id", min=1, max=65534, metavar="N", help="The stream's id.")
    ] = 1,
    speed: RealSpeed = None,
) -> None:
    """Serve a scenario as a C37.118 PMU on loopback, from when a client first asks for data."""
    with suppress(KeyboardInterrupt):
        from gridsentry.cli.output import log, say, spinner
        from gridsentry.simulate.families import play, read_scenario
        from gridsentry.simulate.pmu_server import PmuServer
        from gridsentry.simulate.pmu_stream import PmuStream
        from gridsentry.times import SECOND

        with spinner("Simulating"):
            simulation = play(read_scenario(scenario))
        source = PmuStream(simulation.site, simulation.attacked.times)
        with PmuServer(source.config, stream, port) as server:
            option = "?config=3" if source.needs_config_3 else ""
            say(f"The PMU is ready at {server.tcp_address}{option}")
            say(f"and at {server.udp_address}{option}")
            while not server.listeners:
                server.serve()
            recording = simulation.starting_at(now()).attacked
            started, first = time.monotonic(), int(recording.times[0])
            for stamp, frame in source.frames(recording, stream):
                due = started + (stamp - first) / SECOND / (speed or 1.0)
                server.serve(due - time.monotonic())
                server.send(frame)
            server.finish()
            log.info("The scenario has ended, after %d frames.", len(recording.times))
