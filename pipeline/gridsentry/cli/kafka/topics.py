from dataclasses import asdict
from typing import Annotated

import typer

from gridsentry.cli.arguments import Json, OptionalBroker, SiteFolder


def topics(
    site: SiteFolder,
    broker: OptionalBroker = None,
    acls: Annotated[bool, typer.Option("--acls", help="List each role's least rights.")] = False,
    principal: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=NAME", help="Who has a role. Can be repeated."),
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="With --broker: add the ACLs.")] = False,
    json: Json = False,
) -> None:
    """List a site's topics or ACLs and, with --broker, make the missing topics."""
    if apply and not broker:
        raise typer.BadParameter("it needs --broker", param_hint="--apply")
    from gridsentry.alerts.terminal import table
    from gridsentry.cli.output import log, print_json, results
    from gridsentry.engine.kafka.client.cluster import Cluster
    from gridsentry.engine.kafka.wire.access import apply_grants, grants
    from gridsentry.engine.kafka.wire.topics import Topics
    from gridsentry.site.folder import read_settings

    listed = Topics(read_settings(site))
    rights = grants(listed, principal or ()) if acls or apply or principal else []
    if broker is not None:
        cluster = Cluster(broker)
        log.info("Topics made or widened: %d.", len(listed.create(cluster)))
        if apply:
            apply_grants(cluster, rights)
            log.info("ACLs applied: %d.", len(rights))
    if json:
        for each in rights or listed.all():
            print_json(asdict(each))
    elif rights:
        rules = [
            (g.principal, g.operation, g.resource, f"{g.name}*" if g.prefixed else g.name)
            for g in rights
        ]
        results.print(table(["Principal", "May", "On", "Named"], rules))
    else:
        rows = [
            (
                t.name,
                t.partitions,
                t.retention or "compacted",
                *map(", ".join, (t.writers, t.readers)),
            )
            for t in listed.all()
        ]
        results.print(table(["Topic", "Partitions", "Kept", "Written by", "Read by"], rows))
