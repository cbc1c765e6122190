from dataclasses import asdict

from gridsentry.cli.arguments import Json, OptionalBroker, SiteFolder


def topics(site: SiteFolder, broker: OptionalBroker = None, json: Json = False) -> None:
    """List a site's topics and, with --broker, make the missing ones."""
    from gridsentry.alerts.terminal import table
    from gridsentry.cli.output import log, print_json, results
    from gridsentry.engine.kafka.cluster import Cluster
    from gridsentry.engine.kafka.topics import Topics
    from gridsentry.site.folder import read_settings

    listed = Topics(read_settings(site))
    if broker:
        log.info("Topics made or widened: %d.", len(listed.create(Cluster(broker))))
    if json:
        for topic in listed.all():
            print_json(asdict(topic))
        return
    rows = [
        (
            t.name,
            t.partitions,
            t.retention or "compacted",
            ", ".join(t.writers),
            ", ".join(t.readers),
        )
        for t in listed.all()
    ]
    results.print(table(["Topic", "Partitions", "Kept", "Written by", "Read by"], rows))
