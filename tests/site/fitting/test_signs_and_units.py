import numpy as np
import pytest

from gridsentry import InputError
from gridsentry.site.fitting.history import fit_history
from tests.support import simulated


def fit_with(factors):
    simulation = simulated(history="9h", duration="1min")
    for column, meter in enumerate(simulation.site.meters):
        simulation.history.values[:, column] *= factors(meter)
    return fit_history(simulation.site, simulation.history)


def test_fit_points_out_a_wrong_sign_and_a_wrong_unit():
    site = fit_with(lambda meter: {"P 2-3/1": -1, "P 6-13/1": 1000}.get(meter.id, 1))
    assert sorted(
        note.split(".")[0].split(",")[0] for note in site.notes if "fit left" in note
    ) == [
        "P 2-3/1: the sign looks reversed",
        "P 6-13/1: it reads 1000 times too much",
    ]
    assert np.abs(site.fit.calibration.lines - 1).max() < 0.1


@pytest.mark.slow
def test_loads_given_as_positive_are_refused():
    with pytest.raises(InputError, match=r"P 1, P 2.*the sign looks reversed"):
        fit_with(lambda meter: -1 if meter.kind in "pq" and meter.branch < 0 else 1)


@pytest.mark.slow
def test_every_voltage_in_percent_is_pointed_out():
    notes = fit_with(lambda meter: 100 if meter.kind == "v" else 1).notes
    assert any(note.startswith("V 1, V 2") and "percent" in note for note in notes)


def test_a_line_that_is_reported_open_is_no_mistake():
    opened = {"kind": "open", "start": "0s", "line": "2-3/1"}
    made = simulated(
        history="1min", duration="2h", rtu={"interval": "30s", "status": True}, event=[opened]
    )
    assert not [note for note in fit_history(made.site, made.attacked).notes if "left" in note]
