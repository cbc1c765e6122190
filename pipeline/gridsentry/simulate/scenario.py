"""Scenario files."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from gridsentry.errors import InputError, did_you_mean
from gridsentry.formats.toml import read_toml
from gridsentry.options import Duration, Options, PositiveDuration, written_as
from gridsentry.resources import bundled
from gridsentry.site.settings import Name, topic_safe

AttackKind = Literal[
    "offset", "scaling", "ramp", "random", "alternating", "spread", "frozen", "replayed", "silenced"
]
_SIZED = ("offset", "ramp", "random", "alternating", "spread")


class Attack(Options):
    kind: AttackKind
    start: Duration
    duration: PositiveDuration
    meters: list[str] = Field(default=[])
    devices: list[str] = Field(default=[])
    area: str | None = None
    count: int | None = Field(default=None, ge=1)
    sigmas: float | None = None
    factor: float | None = None
    lag: PositiveDuration | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needs = {"scaling": "factor", "replayed": "lag", **dict.fromkeys(_SIZED, "sigmas")}
        for name in ("sigmas", "factor", "lag"):
            if (getattr(self, name) is None) == (needs.get(self.kind) == name):
                verb = "needs" if getattr(self, name) is None else "does not take"
                raise ValueError(f"the kind {self.kind!r} {verb} `{name}`")
        if not (self.meters or self.devices or self.area or self.count):
            raise ValueError("give its target as `meters`, `devices`, `area` or `count`")
        return self


class Rtus(Options):
    interval: PositiveDuration = written_as("2s")


class Pmus(Options):
    buses: list[int] = Field(default=[])
    interval: PositiveDuration = written_as("1/30s")
    off_nominal_hz: float = 0.02


class Load(Options):
    """Shares of the case's load. The daily peak is the case's own."""

    swing: float = Field(default=0.25, ge=0, lt=1)
    wander: float = Field(default=0.005, ge=0, le=0.2)


class Errors(Options):
    """Standard deviations and shares. `sigma` is how far the true noise may be from the stated."""

    line: float = Field(default=0.02, ge=0, le=0.2)
    gain: float = Field(default=0.003, ge=0, le=0.2)
    sigma: float = Field(default=0.0, ge=0, lt=1)
    correlation: float = Field(default=0.0, ge=0, lt=1)
    spikes: float = Field(default=0.0, ge=0, le=1)
    heavy_tails: bool = False
    dropout: float = Field(default=0.0, ge=0, lt=1)
    late: float = Field(default=0.0, ge=0, le=1)
    late_by: Duration = written_as("500ms")


class Scenario(Options):
    name: Name | None = None
    description: str = ""
    case: str
    meters: str | None = None
    areas: int | None = Field(default=None, ge=1)
    seed: int = Field(default=1, ge=0)
    start: datetime = datetime(2024, 6, 3, 9, tzinfo=UTC)
    history: PositiveDuration
    duration: PositiveDuration
    rtu: Rtus = Rtus()
    pmu: Pmus = Pmus()
    load: Load = Load()
    errors: Errors = Errors()
    site: dict[str, Any] = Field(default={})
    attack: list[Attack] = Field(default=[])


def read_scenario(name: str | Path) -> Scenario:
    """A file, or a bundled scenario by name. Its files are found beside it."""
    path, known = Path(name), {path.stem: path for path in bundled("replay").glob("*.toml")}
    if not path.is_file() and str(name) not in known:
        raise InputError(
            f"{name}: there is no such scenario file. The bundled ones are"
            f" {', '.join(sorted(known))}.{did_you_mean(str(name), known)}"
        )
    path = path if path.is_file() else known[str(name)]
    scenario = read_toml(path, Scenario)
    files = {"case": scenario.case, "meters": scenario.meters}
    beside = {key: path.parent / file for key, file in files.items() if file}
    found = {key: str(file) for key, file in beside.items() if file.exists()}
    return scenario.model_copy(update={**found, "name": scenario.name or topic_safe(path.stem)})
