import numpy as np
import pytest
from pypower.api import case118, ext2int, makeLODF, makePTDF

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.lodf import BRIDGE, Sensitivities


@pytest.fixture(scope="module")
def grid():
    return Sensitivities(read_case("case118").network)


@pytest.mark.filterwarnings("ignore")
def test_columns_and_detours_agree_with_pypower(grid):
    case = ext2int(case118())
    ptdf = np.asarray(makePTDF(case["baseMVA"], case["bus"], case["branch"], 0))
    lines, every = grid.network.branches, np.arange(186)
    detour = 1 - ptdf[every, lines.from_bus] + ptdf[every, lines.to_bus]
    meshed, ours = detour > BRIDGE, grid.lodf(every)
    theirs = np.asarray(makeLODF(case["branch"], ptdf))
    np.testing.assert_allclose(ours[:, meshed], theirs[:, meshed], atol=1e-8)
    assert (~meshed).sum() == 9
    np.testing.assert_array_equal(ours[:, ~meshed], -np.eye(186)[:, ~meshed])
    np.testing.assert_array_equal(grid.rough_detours > BRIDGE, meshed)
    assert np.median(np.abs(grid.rough_detours[meshed] / detour[meshed] - 1)) < 0.25
    shared = ptdf - (ptdf @ grid.participation)[:, None]
    np.testing.assert_allclose(grid.ptdf(np.arange(118)), shared, atol=1e-8)


def test_pulling_back_is_the_transpose(grid):
    random = np.random.default_rng(0)
    weights, injections = random.normal(size=186), random.normal(size=118)
    assert grid.pull_back(weights) @ injections == pytest.approx(weights @ grid.flows(injections))
