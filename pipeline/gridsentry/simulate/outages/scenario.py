"""Scenarios of a grid that is switched, and loses lines, under a few sensors."""

from typing import Any

from pydantic import Field, field_validator

from gridsentry.options import Duration, Options, PositiveDuration, written_as
from gridsentry.simulate.simulation import BaseScenario


class Opening(Options):
    """A line that opens for `duration`, or else one scan. A status tells of a known one."""

    line: str
    start: Duration
    duration: PositiveDuration | None = None
    known: bool = False


class Loads(Options):
    """How the loads move.

    Shares of the case's load: a daily sinusoid and white noise for all, and each bus's AR(1).
    """

    swing: float = Field(default=0.03, ge=0, le=0.5)
    shared: float = Field(default=0.009, ge=0, le=0.1)
    own: float = Field(default=0.005, ge=0, le=0.1)
    memory: float = Field(default=0.95, ge=0, lt=1)


class Noise(Options):
    """The readings' noise: a `share` of each value, and a fixed part in MW."""

    share: float = Field(default=0.002, ge=0, le=0.2)
    mw: float = Field(default=0.01, ge=0)


class OutageScenario(BaseScenario):
    """A scenario of known switching and unreported outages.

    `sensors` is their buses, or a number of random ones.

    Beside each `opening`, the duration is cut into `topologies` even parts that each have a random
    line known to be open, and `outages` random lines are lost for a scan each.
    """

    family: str = "outages"
    case: str
    sensors: int | list[int]
    areas: int = Field(default=1, ge=1)
    interval: PositiveDuration = written_as("1min")
    topologies: int = Field(default=0, ge=0)
    outages: int = Field(default=0, ge=0)
    opening: list[Opening] = Field(default=[])
    load: Loads = Loads()
    noise: Noise = Noise()

    @field_validator("site")
    @classmethod
    def _watches_for_outages(cls, site: dict[str, Any]) -> dict[str, Any]:
        return {"detectors": ["outage"], **site}
