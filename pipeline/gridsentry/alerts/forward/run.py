"""Running a forwarder for each destination, each in a thread of its own."""

import logging
import threading
import time
from collections.abc import Collection, Mapping
from contextlib import closing

from gridsentry.alerts.forward.destination import Destination
from gridsentry.alerts.forward.forwarder import Forwarder
from gridsentry.alerts.forward.selection import Filter
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.consume.committing import CommittingReader
from gridsentry.engine.kafka.consume.missing_topics import wait_for_topic
from gridsentry.engine.kafka.wire.topics import Topics

# For a delivery in flight to end and be committed. One that takes longer is repeated next time.
_GRACE_SECONDS = 5.0
_log = logging.getLogger("gridsentry")


def run_forwarding(
    cluster: Cluster,
    topics: Topics,
    destinations: Mapping[str, Destination],
    wanted: Filter,
    *,
    skip: Collection[str] = (),
    stop: threading.Event | None = None,
) -> None:
    """Forward to every destination until interrupted, or until `stop` is set."""
    stopping, place = stop or threading.Event(), topics.partition("alarms")
    for caveat in sorted({destination.caveat for destination in destinations.values()} - {""}):
        _log.warning("%s", caveat)
    if (span := wait_for_topic(cluster, place, stopping)) is None:
        return
    crashes = list[Exception]()

    def carry(name: str) -> None:
        try:
            with closing(CommittingReader(cluster, place, topics.name("forward", name))) as reader:
                Forwarder(name, destinations[name], reader, wanted, skip, stopping).run(span)
        except Exception as error:
            # A process that ends is noticed and restarted, and a thread that ends is not.
            crashes.append(error)
            stopping.set()

    threads = [threading.Thread(target=carry, args=[name], daemon=True) for name in destinations]
    try:
        for thread in threads:
            thread.start()
        # A signal that another thread takes does not wake an endless wait.
        while not stopping.wait(0.5):
            pass
    finally:
        stopping.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0.0))
    if crashes:
        raise crashes[0]
