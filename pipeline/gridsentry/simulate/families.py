"""The kinds of scenario, by the `family` in their files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from gridsentry.errors import InputError, did_you_mean
from gridsentry.formats.text.toml import read_toml
from gridsentry.resources import bundled
from gridsentry.simulate.agc import run as agc_run
from gridsentry.simulate.grid import run, scenario
from gridsentry.simulate.outages import run as outages_run
from gridsentry.simulate.simulation import BaseScenario, Simulation
from gridsentry.simulate.waveform import run as waveform_run
from gridsentry.site.settings import topic_safe

FAMILIES: dict[str, tuple[type[BaseScenario], Callable[[Any], Simulation]]] = {
    "grid": (scenario.Scenario, run.simulate),
    "agc": (agc_run.AgcScenario, agc_run.simulate),
    "waveform": (waveform_run.WaveformScenario, waveform_run.simulate),
    "outages": (outages_run.OutageScenario, outages_run.simulate),
}


class _Heading(BaseModel):
    """The one key that is read first, to choose the scenario's model."""

    family: str = "grid"


def play(chosen: BaseScenario) -> Simulation:
    """Simulate a scenario. The same one always gives the same readings."""
    return FAMILIES[chosen.family][1](chosen)


def read_scenario(name: str | Path) -> BaseScenario:
    """A file, or a bundled scenario by name. Its files are found beside it."""
    path, known = Path(name), {path.stem: path for path in bundled("replay").glob("*.toml")}
    if not path.is_file() and str(name) not in known:
        raise InputError(
            f"{name}: there is no such scenario file. The bundled ones are"
            f" {', '.join(sorted(known))}.{did_you_mean(str(name), known)}"
        )
    path = path if path.is_file() else known[str(name)]
    family = read_toml(path, _Heading).family
    if family not in FAMILIES:
        raise InputError(f"{path}: the family is {family!r}. Use one of {', '.join(FAMILIES)}.")
    chosen = read_toml(path, FAMILIES[family][0])
    files = {key: getattr(chosen, key, None) for key in ("case", "meters")}
    beside = {key: path.parent / file for key, file in files.items() if file}
    found = {key: str(file) for key, file in beside.items() if file.exists()}
    if isinstance(chosen, scenario.Scenario):
        series = [str(path.parent / file) for file in chosen.load.series]
        chosen = chosen.model_copy(
            update={"load": chosen.load.model_copy(update={"series": series})}
        )
    return chosen.model_copy(update={**found, "name": chosen.name or topic_safe(path.stem)})
