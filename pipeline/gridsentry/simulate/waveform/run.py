"""Playing a waveform scenario."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from gridsentry.errors import InputError, did_you_mean
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import off_grid_meter
from gridsentry.options import PositiveDuration, written_as
from gridsentry.simulate.simulation import BaseScenario, Simulation, Truth
from gridsentry.simulate.waveform.attacks import Attack, tamper
from gridsentry.simulate.waveform.signal import Voltage, sample
from gridsentry.times import SECOND, from_datetime

_MOST_READINGS = 5e7


class WaveformScenario(BaseScenario):
    """A scenario of sampled three-phase voltages.

    Each device sends its samples in blocks that are `block` long.
    """

    family: str = "waveform"
    devices: list[str] = Field(default=["Bus 1"], min_length=1)
    unit: str = "pu"
    block: PositiveDuration = written_as("20ms")
    voltage: Voltage = Voltage()
    attack: list[Attack] = Field(default=[])

    @model_validator(mode="after")
    def _names_its_devices(self) -> Self:
        if len(set(self.devices) - {""}) < len(self.devices):
            raise ValueError("give each of the `devices` a name of its own")
        for attack in self.attack:
            if attack.device not in (None, *self.devices):
                hint = did_you_mean(attack.device or "", self.devices)
                raise ValueError(f"an attack is on {attack.device!r}, not one of `devices`.{hint}")
        return self


def simulate(scenario: WaveformScenario) -> Simulation:
    case, voltage, devices = read_case(None), scenario.voltage, scenario.devices
    seconds = (scenario.history + scenario.duration) / SECOND
    if seconds * voltage.rate * 3 * len(devices) > _MOST_READINGS:
        raise InputError(
            f"The scenario comes to over {_MOST_READINGS:,.0f} readings. Shorten its history or"
            " duration, or lower the rate."
        )
    meters = [
        off_grid_meter(
            f"{name} V{phase}", "wave", "1", unit=scenario.unit, device=name, phase=phase
        )
        for name in devices
        for phase in "ABC"
    ]
    random, start = np.random.default_rng(scenario.seed), from_datetime(scenario.start)
    signals = {name: sample(voltage, seconds, random) for name in devices}
    times = signals[devices[0]].times + start - int(scenario.history)
    truths, cut = [], int(times.searchsorted(start))
    if cut == len(times):
        raise InputError("The scenario's duration is shorter than one sample. Lengthen it.")
    for number, attack in enumerate(scenario.attack, 1):
        begins, device = start + int(attack.start), attack.device or devices[0]
        first, end = times.searchsorted([begins, begins + int(attack.duration)]).tolist()
        if first == end:
            raise InputError(f"Attack {number} of the scenario touches no sample. Check its times.")
        tamper(signals[device], slice(first, end), attack, random)
        ids = [f"{device} V{phase}" for phase in attack.phases]
        truths.append(Truth(attack.kind, int(times[first]), int(times[end - 1]), ids, [device]))
    whole = Recording(times, voltage.peak * np.hstack([s.values for s in signals.values()]))
    # A sample waits for the end of its block.
    waits = (start - times[cut:] - 1) % max(int(scenario.block), 1)
    delays = np.repeat(waits[:, None], len(devices), axis=1)
    site, pace = scenario.site_for(case, meters), SECOND / voltage.rate
    return Simulation(scenario, case, site, whole[:cut], whole[cut:], truths, pace, delays)
