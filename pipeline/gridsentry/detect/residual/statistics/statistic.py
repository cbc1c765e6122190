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
    """A statistic's table in `site.toml`. Subclass it to add settings, or to change defaults."""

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
        """A setting's description, for a subclass that gives it another default."""
        return cls.model_fields[setting].description

    def own_threshold(self, degrees: Callable[[], float]) -> float | None:
        """A threshold that these settings fix, or None to derive it from the false-alarm period.

        `degrees` gives the residuals' degrees of freedom. Raises ValueError if none can be found.
        """
        return None

    @property
    def limit(self) -> float:
        """The largest residual that counts in full, in sigmas."""
        return self.clip or math.inf

    def trigger(self, threshold: float | None = None) -> LevelTrigger:
        """A level trigger, with its step adjusted so that whole steps reach the threshold."""
        if threshold is None:
            return LevelTrigger(self.step, self.one_step)
        step = threshold / steps_to(threshold, self.step)
        return LevelTrigger(step, self.one_step, CEILING_SHARE * threshold)


@dataclass(frozen=True)
class Scope:
    """What a statistic is told of where it runs.

    meters: how many this area sees, which is the width of the residuals.
    grid_meters: how many the whole grid has.
    ceiling: the highest value that counts. A statistic held below it clears sooner.
    """

    meters: int
    grid_meters: int
    ceiling: float = math.inf


class Statistic(ABC):
    """Turns an area's residuals into one number a scan: near zero when clean, growing under attack.

    Fusion sums it over the areas, and `fit` finds its threshold. A subclass needs only `update`.
    """

    Settings: ClassVar[type[StatisticSettings]] = StatisticSettings
    # Whether `init` turns it on, where the meters allow a state estimate.
    default: ClassVar[bool] = False

    def __init__(self, settings: Any, scope: Scope) -> None:
        self.settings = settings
        self.scope = scope
        self.value = 0.0

    @abstractmethod
    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        """The statistic after each scan.

        Args:
            residual: (scans, meters), independent from scan to scan and standard normal on clean
                data; NaN where a meter is missing, or is a critical measurement.
            reach: (scans, meters), the square root of each meter's residual sensitivity.
            counted: the meters that this area answers for.
        """

    def reset(self) -> None:
        self.value = 0.0

    def snapshot(self) -> State:
        """A statistic that remembers more than `value` overrides this, `restore` and `reset`."""
        return {"value": self.value}

    def restore(self, state: State) -> None:
        self.value = state["value"]
