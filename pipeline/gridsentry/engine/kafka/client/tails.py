"""Reading a compacted topic from its end, so that the cost does not grow with its length."""

import time
from collections.abc import Callable

from gridsentry.engine.kafka.client.cluster import PATIENCE_SECONDS, Cluster, Place
from gridsentry.engine.kafka.client.reader import reading
from gridsentry.errors import UnreachableError

# Each key's last value, in the order written.
Latest = dict[str, bytes]


def read_tails(
    cluster: Cluster, places: list[Place], enough: Callable[[Place, Latest], bool], depth: int = 4
) -> dict[Place, Latest]:
    """Start `depth` records from each end, and go further back until that is `enough`."""
    spans, found = cluster.spans(places), {place: Latest() for place in places}
    while spans := {place: span for place, span in spans.items() if span}:
        found |= _read(cluster, {place: span[-depth:] for place, span in spans.items()})
        spans = {p: s for p, s in spans.items() if len(s) > depth and not enough(p, found[p])}
        depth *= 4
    return found


def _read(cluster: Cluster, spans: dict[Place, range]) -> dict[Place, Latest]:
    found, unread = {place: Latest() for place in spans}, set(spans)
    with reading(cluster, {place: span.start for place, span in spans.items()}) as reader:
        heard = time.monotonic()
        while unread:
            for message in reader.read(0.1):
                heard, key = time.monotonic(), (message.key or b"").decode(errors="replace")
                found[message.place].pop(key, None)
                found[message.place][key] = message.value or b""
                if message.offset + 1 >= spans[message.place].stop:
                    unread.discard(message.place)
            if time.monotonic() > heard + 2 * PATIENCE_SECONDS:
                raise UnreachableError(f"{cluster.address} has stopped answering.")
    return found
