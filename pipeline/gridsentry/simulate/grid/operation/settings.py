"""The [operation] table of a scenario."""

from typing import Any, Self

from pydantic import Field, model_validator

from gridsentry.options import Duration, Options, written_as
from gridsentry.times import HOUR, MINUTE

_REALISTIC = {
    "tap_moves": 8,
    "phase_moves": 4,
    "shunt_moves": 2,
    "outages": 1,
    "weather": 12,
    "heating": 40,
    "seasons": 0.25,
    "dispatch": 0.3,
    "wind": 0.2,
    "gain_drift": 0.0015,
    "skew": "4s",
    "deadband": 0.5,
    "noise": 0.15,
}
# One move every ten seconds is about as fast as a tap changer's motor runs.
_MOST_A_DAY = 8640


class Operation(Options):
    """How the grid is operated: a scenario's [operation] table.

    Each effect is off until its key is given. `all` gives the others their realistic sizes.

    Moves and outages are counts a day, `weather` and `heating` are in kelvin, `phase_step` is in
    degrees, and `deadband` and `noise` are in each meter's sigmas. The rest are shares.
    """

    all: bool = Field(default=False, strict=True)
    tap_moves: float = Field(default=0.0, ge=0, le=_MOST_A_DAY)
    tap_step: float = Field(default=0.0125, ge=0.001, le=0.05)
    tap_range: int = Field(default=4, ge=1, le=16)
    phase_moves: float = Field(default=0.0, ge=0, le=_MOST_A_DAY)
    phase_step: float = Field(default=1.0, ge=0.01, le=5)
    shunt_moves: float = Field(default=0.0, ge=0, le=_MOST_A_DAY)
    report_taps: bool = False
    report_shunts: bool = False
    report_lag: Duration = written_as("0s")
    outages: float = Field(default=0.0, ge=0, le=288)
    weather: float = Field(default=0.0, ge=0, le=40)
    heating: float = Field(default=0.0, ge=0, le=150)
    seasons: float = Field(default=0.0, ge=0, lt=1)
    dispatch: float = Field(default=0.0, ge=0, le=1)
    wind: float = Field(default=0.0, ge=0, le=0.5)
    gain_drift: float = Field(default=0.0, ge=0, le=0.05)
    skew: Duration = written_as("0s")
    deadband: float = Field(default=0.0, ge=0)
    noise: float = Field(default=1.0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _with_realistic_sizes(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("all") is True:
            return _REALISTIC | given
        return given

    @model_validator(mode="after")
    def _is_prompt(self) -> Self:
        if self.skew > MINUTE or self.report_lag > HOUR:
            raise ValueError("`skew` can be up to a minute, and `report_lag` up to an hour")
        return self
