import numpy as np
import pytest

from gridsentry.detect.base import Command
from gridsentry.engine.local import close_the_loop
from gridsentry.engine.throttle import Throttle
from gridsentry.simulate.waveform.run import WaveformScenario, simulate
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Telemetry
from tests.support import assert_found_and_nothing_else, attack, cli


@pytest.mark.parametrize(
    ("detector", "noise", "kind"),
    [("harmonic", 0.002, "denial"), ("harmonic", 0.03, "injection"), ("smc", 0.002, "random")],
)
def test_the_loop_sends_under_15_percent_and_finds_the_attack(detector, noise, kind):
    scenario = WaveformScenario(
        history="1ms",
        duration="16s",
        voltage={"rate": 15_360, "noise": noise},
        site={"detectors": [detector], detector: {"adaptive": True}},
        attack=[attack(kind, "15.95s", "50ms")],
    )
    simulation, sent, alarms = simulate(scenario), 0, []
    for batch, written in close_the_loop(Plan(simulation.site), simulation.attacked, 512):
        sent += sum(len(a.record.times) for a in batch if isinstance(a.record, Telemetry))
        alarms += [record for record in written if isinstance(record, Alarm)]
    assert 0.125 < sent / len(simulation.attacked.times) <= 0.15
    assert_found_and_nothing_else(simulation, alarms)


def test_a_meter_obeys_the_smallest_stride_until_it_lapses_and_ignores_repeats():
    throttle = Throttle()
    throttle.obey(Command("Bus", "harmonic", 5, 16, 8))
    throttle.obey(Command("Bus", "smc", 5, 6, 2))
    throttle.obey(Command("Bus", "smc", 4, 99, 1))
    assert np.flatnonzero(throttle.passes(np.arange(19))).tolist() == [0, 2, 4, 8, 16, 17, 18]


def test_the_demo_plays_the_bundled_scenario():
    done = cli("demo", "waveform", "--local", "--speed", 4)
    assert "Found 4 of 4 attacks, with 0 false alarms." in done.stdout
