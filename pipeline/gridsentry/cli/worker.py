from contextlib import suppress
from typing import Annotated

import typer

from gridsentry.cli.arguments import Broker, SiteFolder


def worker(
    site: SiteFolder,
    broker: Broker,
    name: Annotated[
        str | None,
        typer.Option(help="A name of this worker's own. A restart then resumes with no rebalance."),
    ] = None,
) -> None:
    """Run the stages until stopped. Start more workers to share the areas."""
    with suppress(KeyboardInterrupt):
        from gridsentry.engine.kafka.cluster import Cluster
        from gridsentry.engine.kafka.topics import Topics
        from gridsentry.engine.kafka.worker import run_worker
        from gridsentry.jobs import load_site, make_plan

        plan = make_plan(load_site(site))
        run_worker(plan, Cluster(broker), Topics(plan.settings), name=name)
