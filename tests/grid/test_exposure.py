import numpy as np

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.powerflow import at_base_case
from gridsentry.grid.exposure import Exposure
from gridsentry.grid.meters import meter_everything

NETWORK = at_base_case(read_case("case14").network)
ACTIVE = meter_everything(NETWORK, active_only=True)


def without(*names):
    return [meter for meter in ACTIVE if meter.id not in names]


def test_a_well_metered_grid_has_nothing_to_report():
    study = Exposure(NETWORK, meter_everything(NETWORK), "ac")
    assert study.unobservable_buses() == study.critical_sets() == study.best_additions(3, []) == []


def test_an_unmetered_spur_is_unobservable_and_one_meter_mends_it():
    study = Exposure(NETWORK, without("P 7", "P 8", "P 7-8/1"), "dc")
    assert study.unobservable_buses() == [8]
    assert study.best_additions(1, [])[0].id in ("P 7", "P 8", "P 7-8/1", "P 8-7/1")


def test_two_meters_that_check_only_each_other_are_a_critical_set():
    assert Exposure(NETWORK, without("P 7"), "dc").critical_sets() == [["P 7-8/1", "P 8"]]


def test_each_opening_is_a_real_stealthy_attack_and_the_spur_is_cheapest():
    cuts = Exposure(NETWORK, ACTIVE, "dc").cheapest_cuts(5)
    assert (cuts[0].buses, cuts[0].meters) == ([8], ["P 7-8/1", "P 7", "P 8"])
    model = MeasurementModel(NETWORK, ACTIVE, "dc")
    for cut in cuts:
        shift = 0.01 * np.isin(NETWORK.buses.number[model.nodes], cut.buses)
        change = np.diff(model.values(np.array([0 * shift, shift])), axis=0)[0] / model.sigma
        assert [
            m.id for m, moved in zip(ACTIVE, change, strict=True) if abs(moved) > 1e-9
        ] == cut.meters
        assert np.abs(Projection(model).apply(change)).max() < 1e-4
