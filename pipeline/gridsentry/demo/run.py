"""Running the demo: on a local Kafka with two workers or, failing that, in one process."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing

from rich.console import Console
from rich.live import Live

from gridsentry.demo.browser import open_console, stay_up
from gridsentry.demo.show import Show
from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.consume.streams import obeying, read_topics
from gridsentry.engine.kafka.local.broker import local_broker
from gridsentry.engine.kafka.local.jars import NoLocalKafkaError
from gridsentry.engine.kafka.local.processes import running_workers
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.engine.local import LocalEngine, warm_up
from gridsentry.simulate.families import play
from gridsentry.simulate.simulation import BaseScenario, Simulation
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from gridsentry.stages.records import Record
from gridsentry.times import SECOND, format_duration, now

_WORKERS = 2
_PLAYING_SECONDS = 24.0
# The web console has more to read.
_PLAYING_SECONDS_ON_THE_WEB = 120.0
# The demo ends when the pipeline has been quiet for this long after the last reading.
_QUIET_SECONDS = 3.0
_log = logging.getLogger("gridsentry")


def run_demo(
    scenario: BaseScenario, console: Console, speed: float | None, *, local: bool, web: bool = False
) -> None:
    _log.info("%s", scenario.description or scenario.name)
    _log.info("Simulating the grid, and fitting to its history. A first run also compiles.")
    simulation = play(scenario)
    plan = Plan(fit_history(simulation.site, simulation.history))
    warm_up(plan)
    seconds = _PLAYING_SECONDS_ON_THE_WEB if web else _PLAYING_SECONDS
    speed = speed or max(scenario.duration / SECOND / seconds, 1.0)
    with ExitStack() as stack:
        output, cluster = _in_process(plan, simulation, speed), None
        try:
            if not local:
                cluster = Cluster(stack.enter_context(local_broker()).address)
                output = _on_kafka(plan, simulation, speed, cluster, stack)
        except NoLocalKafkaError as lack:
            _log.warning("%s\nUntil then, the same stages run here in one process.", lack)
        board = open_console(plan.site, cluster, stack) if web else None
        site, length = plan.site, format_duration(scenario.duration)
        _log.info(
            "Playing %s of %d meters on %d devices in %d areas, at %.3g times real time.",
            *(length, len(site.meters), len(site.devices), len(site.settings.areas), speed),
        )
        show = Show(plan, console)
        with Live(show, console=console, transient=True, refresh_per_second=8):
            for records in output:
                show.take(records)
                if board and not cluster:
                    for record in records:
                        board.take(record)
        show.conclude(simulation.truth)
        if board:
            stay_up(board)


def _in_process(plan: Plan, simulation: Simulation, speed: float) -> Iterator[list[Record]]:
    engine, feed = LocalEngine(plan), Feed(plan.site, simulation.attacked)
    for batch, _ in feed.live(speed, simulation.delays):
        written = engine.run(batch, now())
        feed.obey(written)
        yield written


def _on_kafka(
    plan: Plan, simulation: Simulation, speed: float, cluster: Cluster, stack: ExitStack
) -> Iterator[list[Record]]:
    """Start the workers now, and return an iterator that plays the scenario as it is read."""
    topics = Topics(plan.settings)
    _log.info("Apache Kafka is up at %s. Starting %d workers.", cluster.address, _WORKERS)
    topics.create(cluster)
    workers = stack.enter_context(running_workers(plan, cluster, topics, _WORKERS))
    workers.wait_until_ready()
    reading = read_topics(cluster, topics, ["levels", "alarms"], follow=True, timeout=0.005)
    output, writer = stack.enter_context(closing(reading)), Writer(cluster)

    def played() -> Iterator[list[Record]]:
        feed = Feed(plan.site, simulation.attacked)
        for batch, _ in obeying(cluster, topics, feed, feed.live(speed, simulation.delays)):
            for arrival in batch:
                topics.publish(writer, arrival)
            workers.check()
            yield next(output)
        writer.flush()
        heard = time.monotonic()
        while time.monotonic() < heard + _QUIET_SECONDS:
            if records := next(output):
                heard = time.monotonic()
                yield records

    return played()
