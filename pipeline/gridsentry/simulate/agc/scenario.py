"""Scenarios of control areas and the tie-lines between them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gridsentry.options import Duration, Options, PositiveDuration, written_as
from gridsentry.simulate.simulation import BaseScenario
from gridsentry.site.settings import Name


class Area(Options):
    """A control area.

    In per unit and seconds. `set_point_mw` is the level about which its set-point moves.
    """

    name: Name
    inertia: float = Field(default=5.0, gt=0)
    damping: float = Field(default=1.0, ge=0)
    droop: float = Field(default=0.05, gt=0)
    governor: float = Field(default=0.2, gt=0)
    turbine: float = Field(default=0.5, gt=0)
    gain: float = Field(default=0.2, gt=0)
    reversion: float = Field(default=0.005, gt=0)
    volatility: float = Field(default=0.005, ge=0)
    set_point_mw: float = 0.0

    @property
    def bias(self) -> float:
        return self.damping + 1 / self.droop


class Tie(Options):
    """A tie-line. Its flow is out of `area`. `stiffness` is the synchronising coefficient."""

    area: Name
    to_area: Name
    stiffness: float = Field(default=2.0, gt=0)
    schedule_mw: float = 0.0


# Du, Wang and Guo's tables I and III.
BENCHMARKS = {
    "two-area": (
        [
            Area(name="1", inertia=5, damping=0.6, governor=0.2, turbine=0.5, gain=0.3),
            Area(
                name="2", inertia=4, damping=0.9, droop=0.0625, governor=0.3, turbine=0.6, gain=0.3
            ),
        ],
        [Tie(area="1", to_area="2", stiffness=2)],
    ),
    "three-area": (
        [
            Area(name="1", inertia=5, damping=1.0, governor=0.1, turbine=0.3),
            Area(name="2", inertia=6, damping=1.5, governor=0.17, turbine=0.4),
            Area(name="3", inertia=6, damping=1.8, governor=0.2, turbine=0.35),
        ],
        [
            Tie(area="1", to_area="2", stiffness=1.2478),
            Tie(area="2", to_area="3", stiffness=1.1498),
        ],
    ),
}


class Attack(Options):
    """An attack on AGC signals.

    `size` is in the meters' unit: a pulse's offset, or a ramp's growth in a second.

    For "ace-scaling" it is the factor that the deviations of `meters` reach at the attack's end.
    """

    kind: Literal["ramp", "pulse", "ace-scaling"]
    start: Duration
    duration: PositiveDuration
    meters: list[str] = Field(min_length=1)
    size: float


class Event(Options):
    """A real change of an area's load: by `size` MW, or `size` times its volatility.

    A "load-step" comes at once. A "load-drift" moves only the mean that the load reverts to.
    """

    kind: Literal["load-step", "load-drift", "volatility"]
    start: Duration
    duration: PositiveDuration = written_as("100y")
    area: str
    size: float


class Errors(Options):
    """The standard deviations of the readings, and the share of them that is lost."""

    hz: float = Field(default=0.001, ge=0)
    mw: float = Field(default=0.1, ge=0)
    dropout: float = Field(default=0.0, ge=0, lt=1)


class AgcScenario(BaseScenario):
    """A scenario of frequency control.

    `area` and `tie` take the place of the benchmark `system`.

    The areas in `second_source` have another frequency meter, which the control does not read.
    """

    family: str = "agc"
    system: Literal["two-area", "three-area"] = "two-area"
    area: list[Area] = Field(default=[], max_length=100)
    tie: list[Tie] = Field(default=[], max_length=300)
    nominal_hz: float = Field(default=60.0, gt=0)
    base_mva: float = Field(default=1000.0, gt=0)
    inertia_scale: float = Field(default=1.0, gt=0)
    interval: PositiveDuration = written_as("200ms")
    second_source: list[str] = Field(default=[])
    errors: Errors = Errors()
    event: list[Event] = Field(default=[])
    attack: list[Attack] = Field(default=[])

    @property
    def areas(self) -> list[Area]:
        return self.area or BENCHMARKS[self.system][0]

    @property
    def ties(self) -> list[Tie]:
        return self.tie if self.area or self.tie else BENCHMARKS[self.system][1]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [area.name for area in self.areas]
        if any(len(set(listed)) < len(listed) for listed in (names, self.second_source)):
            raise ValueError("an area is listed twice; keep one")
        ends = [end for tie in self.ties for end in (tie.area, tie.to_area)]
        for name in (*ends, *self.second_source, *(event.area for event in self.event)):
            if name not in names:
                raise ValueError(f"there is no area {name!r}. Use one of {', '.join(names)}")
        if any(tie.area == tie.to_area for tie in self.ties):
            raise ValueError("a tie-line must join two different areas")
        if any(attack.start >= self.duration for attack in self.attack):
            raise ValueError("an attack starts after the scenario's end; start it sooner")
        if not 1000 <= self.interval <= min(self.history, self.duration):
            raise ValueError("the interval must be from 1 ms up to the history and the duration")
        return self
