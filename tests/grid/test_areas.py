import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.areas import Places, cut_into_areas, meters_near, sensible_area_count
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.meters import meter_everything


@pytest.mark.parametrize(
    ("case", "count"), [("case14", 2), ("case57", 3), ("case118", 4), ("case300", 7)]
)
def test_areas_are_connected_and_even(case, count):
    network = read_case(case).network
    area = cut_into_areas(network, count)
    sizes = np.bincount(area)[1:]
    assert len(sizes) == count
    assert sizes.max() <= 1.35 * sizes.min()
    for number in range(1, count + 1):
        assert connected_components(network.adjacency[area == number][:, area == number])[0] == 1


@pytest.mark.parametrize("count", range(1, 15))
def test_any_count_up_to_the_buses_is_met(count):
    assert set(cut_into_areas(read_case("case14").network, count)) == set(range(1, count + 1))


def test_sensible_counts():
    assert [sensible_area_count(buses) for buses in (5, 14, 118, 2383)] == [1, 2, 4, 16]


def test_overlap_keeps_nearly_all_of_the_central_sensitivity():
    network = read_case("case118").network
    meters = np.array(meter_everything(network))
    area = cut_into_areas(network, 4)[[meter.bus for meter in meters]]
    central = Projection(MeasurementModel(network, meters)).variance

    def kept(depth):
        share = np.empty(len(meters))
        for own in (area == number for number in range(1, 5)):
            places = Places.of(network, meters)
            near = own | meters_near(network, places, places.buses(own), depth)
            share[own] = Projection(MeasurementModel(network, meters[near])).variance[own[near]]
        return share / central

    assert kept(0).min() < 0.01
    assert np.percentile(kept(2), 5) > 0.97
