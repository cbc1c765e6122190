"""Checking a telemetry record against the site's meters.csv."""

from collections.abc import Sequence

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.errors import did_you_mean, some_of
from gridsentry.site.folder import Sender, Site
from gridsentry.times import DAY

# The year 2200. A later timestamp is in the wrong unit.
_LATEST_TIME = 84_000 * DAY


class InvalidTelemetryError(ValueError):
    """A record that the site cannot use. The message is the reason for the rejected topic."""


def validated_meters(
    site: Site,
    area: str,
    device: str,
    *,
    layout: str,
    names: Sequence[str],
    times: Sequence[int],
    value_count: int,
) -> Ints:
    """Validate a record from `area`'s topic, and return the site's index of each column's meter.

    It takes plain fields, so that a worker can validate a small record without making its arrays.
    A record of all the device's meters, in order, gets the very array `site.senders` has for it.
    """
    sender = site.senders.get(device)
    if sender is None:
        raise InvalidTelemetryError(f"meters.csv has no device {device[:80]!r}")
    if sender.area != area:
        raise InvalidTelemetryError(f"the device {device!r} does not belong to area {area}")
    if not names and layout != sender.layout:
        raise InvalidTelemetryError(f"the layout is not that of {device!r} in meters.csv")
    is_whole = not names or list(names) == sender.ids
    meters = sender.meters if is_whole else _named_meters(device, sender, names)
    if not times or value_count != len(times) * len(meters):
        raise InvalidTelemetryError(f"expected {len(meters)} values at each of one or more times")
    if min(times) < 0 or max(times) > _LATEST_TIME:
        raise InvalidTelemetryError("a time is not in microseconds since 1970")
    return meters


def _named_meters(device: str, sender: Sender, names: Sequence[str]) -> Ints:
    own = dict(zip(sender.ids, sender.meters.tolist(), strict=True))
    if foreign := [name[:80] for name in names if name not in own]:
        hint = did_you_mean(foreign[0], own)
        raise InvalidTelemetryError(f"the device {device!r} has no meter {some_of(foreign)}.{hint}")
    return np.array([own[name] for name in names], np.int64)
