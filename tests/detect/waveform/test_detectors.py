import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from gridsentry.detect.registry import STANDALONE
from gridsentry.detect.standalone import Setup
from gridsentry.detect.waveform.calibration import UnfitError, calibrate
from gridsentry.detect.waveform.smc import attack_evidence, threshold_for
from gridsentry.evaluate.waveform.field import raised_at
from gridsentry.formats.cases.case import read_case
from gridsentry.grid.meters import off_grid_meter
from gridsentry.simulate.waveform.attacks import Attack, tamper
from gridsentry.simulate.waveform.signal import Voltage, sample
from gridsentry.times import DAY, SECOND

RATES = [960, 4000, 15_360]
METERS = [off_grid_meter(f"V{p}", "wave", "1", device="Bus", phase=p) for p in "ABC"]
FORMS = [("harmonic", {}), ("smc", {}), ("smc", {"form": "paper"})]


def signal(seconds, kind=None, start=0.5, end=math.inf, phases="ABC", size=None, **voltage):
    random = np.random.default_rng(3)
    samples = sample(Voltage(**voltage), seconds, random)
    if kind:
        rows = slice(*samples.times.searchsorted([start * SECOND, end * SECOND]))
        attack = Attack(kind=kind, start="0s", duration="1s", phases=list(phases), size=size)
        tamper(samples, rows, attack, random)
    return samples


def detector(name="harmonic", **settings):
    kind = STANDALONE[name]
    return kind(
        Setup(read_case(None).network, METERS, 0, 30 * DAY, kind.Settings(**settings)), None
    )


def found(samples, name="harmonic", **settings):
    return detector(name, **settings).update(samples.times, samples.values)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(
    "voltage",
    [
        {"noise": 0.0002, "frequency": 50},
        {"noise": 0.03},
        {"noise": 0.01, "heavy_tails": True},
        {"noise": 0.01, "correlation": 0.8},
        {"drift": 1, "swing": 2},
    ],
    ids=str,
)
def test_no_alarm_on_a_clean_voltage_with_a_spike(rate, voltage):
    samples = signal(5, rate=rate, **voltage)
    samples.values[2 * rate] += 3
    assert raised_at(samples) == []


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("kind", ["denial", "random", "injection", "frozen"])
def test_gross_attacks_are_found_within_20_samples(rate, kind):
    (time,) = raised_at(signal(0.6, kind, rate=rate))
    assert 0 <= time / SECOND - 0.5 < 20 / rate


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("kind", ["gain", "tone"])
def test_two_percent_on_one_phase_is_found_within_200_ms_and_named(rate, kind):
    first = found(signal(0.7, kind, phases="C", rate=rate)).reports[0]
    assert first.time >= 0.5 * SECOND
    assert [suspect.id for suspect in first.suspects] == ["VC"]


@pytest.mark.parametrize("form", ["rao-blackwell", "paper"])
@pytest.mark.parametrize(
    ("kind", "name"),
    [("denial", "denial of service"), ("random", "a random attack"), ("injection", "an injection")],
)
def test_smc_tells_the_papers_attacks_apart(form, kind, name):
    samples = signal(0.6, kind, rate=7680, harmonics=0, unbalance=0, noise=0.039)
    raised, updated = found(samples, "smc", form=form).reports
    assert 0 <= raised.time / SECOND - 0.5 < 6 / 7680
    assert updated.summary.endswith(f"it looks like {name}")


def test_smcs_threshold_gives_its_period_in_a_plain_simulation():
    threshold, random = threshold_for(3000, 4.0), np.random.default_rng(1)
    alarms = persistent = intermittent = 0
    for evidence in attack_evidence(random.standard_normal((600_000, 3)), 4.0).tolist():
        persistent = max(persistent + evidence, 0)
        intermittent = max(intermittent + max(evidence, 0) - 0.25, 0)
        if max(persistent, intermittent) >= threshold:
            alarms, persistent, intermittent = alarms + 1, 0, 0
    assert alarms == pytest.approx(200, rel=0.3)


@pytest.mark.parametrize(("name", "settings"), FORMS)
def test_estimates_follow_the_true_fundamental(name, settings):
    samples = signal(1.5, frequency=50, drift=0.3)
    (estimate,) = detector(name, **settings).update(samples.times, 230 * samples.values).estimates
    rows = samples.times.searchsorted(estimate.times)
    reference = np.exp(2j * np.pi * 50 * estimate.times / SECOND)[:, None]
    phasors = estimate.amplitude * np.exp(1j * np.radians(estimate.phase)) * reference
    assert len(rows) == 12
    assert np.abs(phasors / 230 - samples.phasors[rows]).max() < (0.04 if settings else 0.01)
    np.testing.assert_allclose(estimate.frequency, samples.frequency[rows], atol=0.2)


@pytest.mark.parametrize("name", ["harmonic", "smc"])
def test_an_alarm_outlasts_a_blackout_and_clears_after_it(name):
    reports = found(signal(9, "denial", end=8, rate=960), name).reports
    assert [report.level for report in reports] == [1, 1, 0]
    assert 8 < reports[-1].time / SECOND < 8.5


@pytest.mark.parametrize("name", ["harmonic", "smc"])
def test_a_lasting_change_is_accepted_and_the_next_is_found(name):
    samples = signal(7, "gain", size=-0.3, rate=960)
    samples.values[samples.times >= 6.5 * SECOND] *= 0.7
    reports = found(samples, name).reports
    assert [report.level for report in reports] == [1, 1, 0, 1, 1]
    assert 5.5 < reports[2].time / SECOND < 5.8


@pytest.mark.parametrize("reading", [0.0, 5.0, np.nan, "noise"])
def test_a_dead_channel_is_named_until_it_comes_alive(reading):
    samples = signal(2)
    noise = np.random.default_rng(0).normal(0, 0.01, 3840)
    samples.values[:3840, 1] = noise if reading == "noise" else reading
    dead, alive = found(samples).reports
    assert (dead.kind, dead.level, alive.level) == ("data-quality", 1, 0)
    assert "VB is a dead channel" in dead.summary
    assert SECOND < alive.time < 1.5 * SECOND


def test_a_phase_that_stops_coming_is_reported():
    samples = signal(2)
    samples.values[3840:, 2] = np.nan
    (report,) = found(samples).reports
    assert "VC is a dead channel: most samples are missing" in report.summary


def test_lost_samples_and_gaps_do_not_alarm():
    samples, random = signal(4, drift=1), np.random.default_rng(0)
    samples.values[random.random(samples.values.shape) < 0.02] = np.nan
    kept = (samples.times < SECOND) | (samples.times > 1.7 * SECOND)
    findings = detector().update(samples.times[kept], samples.values[kept])
    assert findings.reports == []
    assert findings.estimates[-1].times[-1] > 3.8 * SECOND


def test_calibration_finds_a_runaway_frequency_and_refuses_a_slow_meter():
    fast, slow = signal(0.24, frequency=78, rate=600), signal(0.24, rate=400)
    assert calibrate(fast.times, fast.values, 50).frequency == pytest.approx(78, abs=0.02)
    with pytest.raises(UnfitError, match="fewer than 8 samples a cycle"):
        calibrate(slow.times, slow.values, 60)


@pytest.mark.parametrize("name", ["harmonic", "smc"])
@examples(max_examples=15)
@given(st.integers(0, 900), st.integers(1, 400), st.floats(), st.integers(1, 300))
def test_any_values_and_any_cut_give_the_same_finite_findings(name, start, length, value, cut):
    samples = signal(1, rate=3840)
    samples.values[4 * start : 4 * start + length, start % 3] = value
    whole, parts = found(samples, name, adaptive=True), detector(name, adaptive=True)
    rows = [slice(at, at + 20 * cut) for at in range(0, 3840, 20 * cut)]
    pieces = [parts.update(samples.times[part], samples.values[part]) for part in rows]
    assert [report for piece in pieces for report in piece.reports] == whole.reports
    assert [command for piece in pieces for command in piece.commands] == whole.commands
    assert all(math.isfinite(s.spread or 0) for r in whole.reports for s in r.suspects)
