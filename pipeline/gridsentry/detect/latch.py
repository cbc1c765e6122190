"""A condition that counts only once it has lasted."""

from dataclasses import dataclass

from gridsentry.arrays import Mask, any_of


@dataclass
class Latch:
    """Turns on, or off again, after `patience` scans in a row that say so."""

    patience: int
    on: bool = False
    run: int = 0

    def update(self, condition: Mask) -> list[tuple[int, bool]]:
        """The scans at which it turned, and which way."""
        turns: list[tuple[int, bool]] = []
        if not (self.on or self.run or any_of(condition)):
            return turns
        for scan, holds in enumerate(condition.tolist()):
            self.run = self.run + 1 if holds != self.on else 0
            if self.run == self.patience:
                self.on, self.run = holds, 0
                turns.append((scan, holds))
        return turns
