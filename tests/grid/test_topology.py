import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.topology import dead_buses, islands

NETWORK = read_case("case118").network


@given(st.integers(0, 1000), st.floats(0, 1))
def test_islands_and_dead_buses_match_scipy(seed, share_closed):
    closed = np.random.default_rng(seed).random(NETWORK.branch_count) < share_closed
    ends = (NETWORK.branches.from_bus[closed], NETWORK.branches.to_bus[closed])
    graph = sparse.csr_array((np.ones(closed.sum()), ends), (NETWORK.bus_count,) * 2)
    expected = csgraph.connected_components(graph, directed=False)[1]
    network = NETWORK.with_closed(closed)
    assert islands(network).tolist() == expected.tolist()
    assert (dead_buses(network) == ~np.isin(expected, expected[NETWORK.generators.bus])).all()
