"""A request for a report."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gridsentry.formats.recordings.reading import Tally


@dataclass(frozen=True)
class Order:
    """Where a report goes, and what it is to say of the files that were read."""

    path: Path
    recordings: Sequence[str]
    tally: Tally
