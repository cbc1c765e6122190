"""The interface of a residual statistic: one number a scan, which fusion adds over the areas."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import Field

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.trigger import CEILING_SHARE, LevelTrigger, steps_to
from gridsentry.options import Options
from gridsentry.state import State


class StatisticSettings(Options):
    step: float = Field(
        default=3.0, gt=0, description="An area reports when it has moved by this much."
    )
    one_step: bool = Field(
        default=False, description="Report at most one step a scan, as the paper does."
    )
    clip: float = Field(
        default=4.0, ge=0, description="Residuals count up to this many sigmas; 0 for all."
    )

    @classmethod
    def about(cls, setting: str) -> str | None:
        return cls.model_fields[setting].description

    def own_threshold(self, degrees: Callable[[], float]) -> float | None:
        """One set by something other than the false-alarm period. May raise ValueError."""
        return None

    @property
    def limit(self) -> float:
        return self.clip or math.inf

    def trigger(self, threshold: float | None = None) -> LevelTrigger:
        if threshold is None:
            return LevelTrigger(self.step, self.one_step)
        step = threshold / steps_to(threshold, self.step)
        return LevelTrigger(step, self.one_step, CEILING_SHARE * threshold)


@dataclass(frozen=True)
class Scope:
    """How many meters this area sees and the whole grid has, and the highest level that counts."""

    meters: int
    grid_meters: int
    ceiling: float = math.inf


class Statistic(ABC):
    """Stays near zero on clean data, and grows under attack."""

    Settings: ClassVar[type[StatisticSettings]] = StatisticSettings

    def __init__(self, settings: Any, scope: Scope) -> None:
        self.settings = settings
        self.scope = scope
        self.value = 0.0

    @abstractmethod
    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        """The statistic after each scan.

        Args:
            residual: (scans, meters), independent from scan to scan and standard normal on clean
                data; NaN where a meter is missing or blind.
            reach: (scans, meters), the square root of the projection's diagonal.
            counted: the meters that this area answers for.
        """

    def reset(self) -> None:
        self.value = 0.0

    def snapshot(self) -> State:
        """A statistic that remembers more than `value` overrides this, `restore` and `reset`."""
        return {"value": self.value}

    def restore(self, state: State) -> None:
        self.value = state["value"]
