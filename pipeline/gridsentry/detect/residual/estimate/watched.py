"""The buses whose injection an area can estimate well enough to follow."""

import numpy as np

from gridsentry.arrays import Ints
from gridsentry.detect.residual.model.area import AreaModel
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.meters import Meter

# An injection is not followed if its variance is this many times that of a meter's reading.
_UNSURE = 4.0


def watchable_buses(area: AreaModel) -> Ints:
    """The area's buses and their neighbours, where its meters fix the injection."""
    network = area.network
    own = np.isin(np.arange(network.bus_count), area.bus[area.scored])
    outside = ~np.isin(np.arange(network.bus_count), area.model.nodes)
    buses = np.flatnonzero(
        (own | (network.adjacency @ own > 0)) & ~outside & (network.adjacency @ outside == 0)
    )
    sigma = float(
        np.median(
            [m.sigma * m.per_unit for m in area.meters if m.kind == "p" and not m.virtual] or [0.01]
        )
    )
    meters = (area.whole or area).meters
    probes = [Meter("", "p", bus, sigma=sigma) for bus in buses.tolist()]
    model = MeasurementModel(network, meters + probes, area.name)
    projection = Projection(
        model, used=(np.arange(len(model.meters)) < len(meters)) & ~model.is_setting
    )
    return buses[projection.leverage[len(meters) :] < _UNSURE]
