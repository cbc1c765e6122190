"""One frame at a time for each area, so that a busy worker makes fewer and larger frames."""

import time
from typing import Any

from gridsentry.engine.kafka.state.tasks import AREA, Task
from gridsentry.stages.concentrator.stage import Concentrator
from gridsentry.stages.records import Clock

_LONGEST_HOLD_SECONDS = 1.0
# With this many values waiting, a larger frame would save nothing.
_MOST_HELD = 50_000


class Pacer:
    """Back-pressure: holds a concentrator's next frame until its area stage has read the last."""

    def __init__(self, tasks: list[Task[Any]]) -> None:
        self._areas = {task.role.home: task for task in tasks if task.role.kind == AREA}
        # For each concentrator's last frame: how many records its area stage had read, and when.
        self._sent: dict[str, tuple[int, float]] = {}

    def tell(self, concentrator: Task[Concentrator], clock: Clock) -> None:
        """Step the concentrator on the clock, unless its area stage has yet to read a frame."""
        name, read = concentrator.role.name, self._areas[concentrator.role.home].counts["read"]
        read_then, then = self._sent.get(name, (-1, 0.0))
        is_awaited = read == read_then and time.monotonic() < then + _LONGEST_HOLD_SECONDS
        if is_awaited and concentrator.stage.backlog < _MOST_HELD:
            return
        written = concentrator.counts["written"]
        concentrator.tell(clock)
        if concentrator.counts["written"] > written:
            self._sent[name] = read, time.monotonic()
