import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.detect.topology.dynwatch import (
    DynWatchSettings,
    temporal_weights,
    weighted_quartiles,
)
from gridsentry.site.folder import create_site, open_site
from gridsentry.times import MINUTE
from tests.support import alarms_of, bundled, raised, with_settings


@given(st.lists(st.floats(0, 3), min_size=1, max_size=30))
def test_the_weights_meet_the_optimum_conditions(distances):
    weights = temporal_weights(np.array(distances))
    level = (weights + distances)[weights > 0]
    assert weights.sum() == pytest.approx(1)
    assert level == pytest.approx(level[0])
    assert (weights + distances >= level[0] - 1e-9).all()


def test_quartiles_agree_with_numpy_and_leave_out_missing_values():
    values, weights = np.random.default_rng(0).random((2, 41))
    expected = np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    found = weighted_quartiles(np.r_[np.nan, values][None], np.r_[9.0, weights][None])
    assert np.ravel(found).tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["dynwatch", "dynwatch-local"])
def test_it_names_each_outage_and_mutes_known_switchings(name):
    simulation, plan = bundled("outages")

    def alarms(**chosen):
        settings = {"detectors": [name], name: DynWatchSettings(**chosen)}
        found = raised(alarms_of(simulation, with_settings(plan, **settings)), "outage")
        return {alarm.time: alarm.cause for alarm in found}

    muted, switching = alarms(), simulation.attacked.times[0] + 50 * MINUTE
    assert [muted[t.start] for t in simulation.truth] == [
        f"line {truth.meters[0]}" for truth in simulation.truth
    ]
    assert switching in alarms(mute=False).keys() - muted.keys()


def test_a_table_with_a_hyphen_in_its_name_is_read(tmp_path):
    create_site("case9", tmp_path)
    file = tmp_path / "site.toml"
    file.write_text(file.read_text().replace("[dynwatch-local]", "[dynwatch-local]\nthreshold = 4"))
    site = open_site(tmp_path)
    assert site.detector_settings("dynwatch-local").threshold == 4
    assert site.detector_settings("dynwatch").threshold == 10
