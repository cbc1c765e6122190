import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf

from gridsentry.errors import InputError
from gridsentry.simulate.outages.run import OutageScenario, simulate


def played(**settings):
    usual = {"case": "case30", "sensors": [2], "history": "1min", "duration": "1h"}
    return simulate(OutageScenario.model_validate(usual | settings))


@pytest.mark.filterwarnings("ignore")
def test_an_outages_flows_are_pypowers():
    simulation = played(
        opening=[{"line": "2-4/1", "start": "5min"}],
        load={"swing": 0, "shared": 0, "own": 0},
        noise={"share": 0, "mw": 0},
    )
    case = case30()
    case["branch"][2, 10] = 0
    flows = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]
    read = dict(zip(simulation.site.ids, simulation.attacked.values[5], strict=True))
    assert [read["P 2-4/1"], read["P 2-6/1"], read["Q 2-6/1"], read["P 2-1/1"]] == pytest.approx(
        [0, flows[5, 13], flows[5, 14], flows[0, 15]], abs=0.01
    )


def test_statuses_tell_of_switchings_and_not_of_outages():
    simulation = played(topologies=3, outages=5)
    opened = simulation.attacked.values[:, simulation.site.is_status] == 0
    assert (opened.sum(axis=1) == 1).all()
    assert set(np.flatnonzero(np.diff(opened, axis=0).any(axis=1))) == {19, 39}
    assert len({truth.start for truth in simulation.truth}) == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensors": 31}, "give 1 to 30 buses"),
        ({"sensors": [99]}, "bus 99 is not in the case"),
        ({"outages": 50}, "too few"),
        ({"duration": "50y"}, "Shorten"),
        ({"opening": [{"line": "2-4", "start": "0s"}]}, "Did you mean '2-4/1'"),
        ({"opening": [{"line": "2-4/1", "start": "2h"}]}, "after the scenario's end"),
    ],
)
def test_a_wrong_scenario_is_refused_with_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        played(**settings)
