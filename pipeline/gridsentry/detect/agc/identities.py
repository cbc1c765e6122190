"""The identities between AGC signals that hold whatever the load does."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.detect.agc.signals import Signals


@dataclass(frozen=True, eq=False)
class Identity:
    """A linear relation that honest AGC signals keep.

    The rows of `terms` mix the signals in `columns`, likeliest suspect first.

    Its `driven` signal, a place in `columns`, changes at a rate that is linear in the terms.
    With none, it compares two readings of one quantity: the terms' sum is constant.
    Its `witnesses`, also places in `columns`, are the signals that show the grid swinging.
    """

    columns: list[int]
    terms: Floats
    driven: int | None
    witnesses: list[int]
    complaint: str
    # False for a control law, which holds just as well when the control is fed false readings.
    physical: bool = True

    @property
    def compares(self) -> bool:
        return self.driven is None


def identities(signals: Signals) -> list[Identity]:
    ids, found = [meter.id for meter in signals.meters], list[Identity]()

    def compare(one: int, other: int, sign: float) -> None:
        complaint = f"{ids[one]} disagrees with {ids[other]}"
        found.append(Identity([one, other], np.diag([1.0, -sign]), None, [], complaint))

    for first, *others in signals.frequencies.values():
        for other in others:
            compare(first, other, 1.0)
    for (start, end), flows in signals.flows.items():
        far_end = signals.flows.get((end, start), [])
        if start < end and len(flows) == len(far_end) == 1:
            compare(flows[0], far_end[0], -1.0)
        across = signals.frequencies_across(start, end)
        for flow in flows if across else ():
            complaint = f"{ids[flow]} does not follow {ids[across[0]]} minus {ids[across[1]]}"
            difference = np.array([[1.0, -1.0, 0.0]])
            found.append(Identity([*across, flow], difference, 2, [0, 1, 2], complaint))
    for set_point in signals.set_points:
        area = signals.meters[set_point].area
        if area in signals.frequencies:
            columns = [set_point, signals.frequencies[area][0], *signals.exchanges(area)]
            complaint = f"{ids[set_point]} does not follow the control error of area {area}"
            inputs = list(range(1, len(columns)))
            terms = np.eye(len(columns))[inputs]
            found.append(Identity(columns, terms, 0, inputs, complaint, physical=False))
    return found
