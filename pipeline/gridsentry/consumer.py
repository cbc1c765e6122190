"""The Python API for programs that act on alarms."""

from collections.abc import Generator

from gridsentry.detect.base import Suspect
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.consume import streams
from gridsentry.engine.kafka.consume.missing_topics import require_topic
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.errors import InputError
from gridsentry.site.settings import NAME, Settings
from gridsentry.stages.alarm import Alarm

__all__ = ["Alarm", "Suspect", "read_alarms"]


def read_alarms(
    site: str, broker: str, *, follow: bool = False, after: str | None = None
) -> Generator[Alarm, None, None]:
    """A site's alarms in the order decided, each once. Their times are microseconds since 1970.

    Args:
        site: the `name` in its site.toml.
        broker: HOST:PORT. TLS and SASL come from the environment, as for the commands.
        follow: wait for new alarms, and do not end with the last one so far.
        after: the id of the last alarm already handled. If Kafka no longer has it, all are given.
    """
    if not NAME.fullmatch(site):
        raise InputError(f"{site!r} is not a site's name. Give the `name` in its site.toml.")
    cluster, topics = Cluster(broker), Topics(Settings(name=site, areas=[]))
    require_topic(cluster, topics.name("alarms"))
    skipping = bool(after) and any(
        each.id == after for each in streams.read_alarms(cluster, topics)
    )
    for alarm in streams.read_alarms(cluster, topics, follow=follow):
        if not skipping:
            yield alarm
        skipping = skipping and alarm.id != after
