"""A condition that counts only once it has lasted."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass
class Latch:
    """Debounces a condition: it turns on or off only after `patience` scans in a row agree."""

    patience: int
    on: bool = False
    run: int = 0

    def update(self, condition: Sequence[bool]) -> list[tuple[int, bool]]:
        """The scans at which it turned, and which way."""
        turns: list[tuple[int, bool]] = []
        if not (self.on or self.run or any(condition)):
            return turns
        for scan, holds in enumerate(condition):
            self.run = self.run + 1 if holds != self.on else 0
            if self.run == self.patience:
                self.on, self.run = holds, 0
                turns.append((scan, holds))
        return turns
