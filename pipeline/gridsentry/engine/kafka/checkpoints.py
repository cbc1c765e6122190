"""A task's state as records of a compacted topic.

A checkpoint is cut into parts that each fit a request. Checkpoints alternate between two slots, so
one that is cut short or damaged leaves the one before it whole.
"""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from gridsentry.errors import GridSentryError
from gridsentry.state import State, pack, unpack

FORMAT = 1

_PART_BYTES = 900_000
# The format, the checkpoint's number, and how many parts it has.
_HEADER = struct.Struct("<HQI")


@dataclass(frozen=True)
class Checkpoint:
    """`offsets` has, for each topic that the task reads, the next offset. That is the authority."""

    number: int
    offsets: dict[str, int]
    stage: State

    def to_records(self, task: str) -> dict[str, bytes]:
        data = zlib.compress(pack({"offsets": self.offsets, "stage": self.stage}), 1)
        parts = [data[start : start + _PART_BYTES] for start in range(0, len(data), _PART_BYTES)]
        header = _HEADER.pack(FORMAT, self.number, len(parts))
        return {f"{task}/{self.number % 2}/{at}": header + part for at, part in enumerate(parts)}


def latest_checkpoint(task: str, records: Mapping[str, bytes]) -> Checkpoint | None:
    """None if the task has saved nothing. Raises ValueError if nothing that it saved is whole."""
    slots = [f"{task}/{slot}" for slot in range(2) if f"{task}/{slot}/0" in records]
    whole = [found for slot in slots if (found := _read_slot(slot, records))]
    if slots and not whole:
        raise ValueError(f"the checkpoint of {task} is damaged")
    return max(whole, key=lambda checkpoint: checkpoint.number, default=None)


def _read_slot(slot: str, records: Mapping[str, bytes]) -> Checkpoint | None:
    try:
        version, number, count = _HEADER.unpack_from(records[f"{slot}/0"])
        data = zlib.decompress(
            b"".join(records[f"{slot}/{at}"][_HEADER.size :] for at in range(count))
        )
        if version > FORMAT:
            raise GridSentryError(f"A later GridSentry wrote the checkpoint {slot}. Upgrade.")
        return Checkpoint(number, **unpack(data))
    except (KeyError, TypeError, ValueError, struct.error, zlib.error):
        return None
