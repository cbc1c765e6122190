"""Which line's loss would give a change in flows, and whether something else explains it better."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.detect.topology.channels import Channels
from gridsentry.detect.topology.modes import Change, Modes
from gridsentry.grid.lodf import BRIDGE, Sensitivities

_NAMED = 3
_LINES_TRIED = 48
_BUSES_TRIED = 8
_PROBES = 24
# How far a line's true flow may be from the one expected: a share of it, and a floor per unit.
_FLOW_ERROR, _FLOW_FLOOR = 0.3, 0.01
# A metered line is dead when it keeps under this share of its flow, give or take some sigmas.
_DEAD_SHARE, _DEAD_SIGMAS, _ALIVE_SIGMAS = 0.1, 3.0, 5.0
# In sigmas: how far a line's flow must fall, and how clearly other meters must confirm its loss.
_WITNESS = 4.0
# A line must explain this share of the change, and leave at most this many times a rival's misfit.
_LEAST_SHARE, _RIVAL_LEAD = 0.8, 2.0
_BENEFIT_OF_DOUBT = 16.0


@dataclass(frozen=True)
class Verdict:
    """The likeliest lines, each with its log-likelihood ratio against no change."""

    lines: tuple[int, ...] = ()
    scores: tuple[float, ...] = ()
    is_outage: bool = False


class Locator:
    """Finds the lines whose loss best explains a jump in flows, on one topology.

    It factorises the network only when a change might be an outage.
    """

    def __init__(self, channels: Channels, closed: Mask) -> None:
        self._channels, self._closed = channels, closed
        self._factorised: Sensitivities | None = None

    @property
    def _grid(self) -> Sensitivities:
        if self._factorised is None:
            self._factorised = Sensitivities(self._channels.network.with_closed(self._closed))
        return self._factorised

    def judge(self, modes: Modes, flows: Floats, reference: Floats) -> Verdict:
        channels = self._channels
        change = Change(modes, np.where(channels.active, flows, np.nan), reference)
        dead = self._dead_lines(modes, change)
        # Reactive power too shows that a line is in service.
        idle = _DEAD_SHARE * np.abs(reference) + _ALIVE_SIGMAS * modes.sigma
        alive = channels.line[np.abs(flows) > idle]
        dead = {line: flow for line, flow in dead.items() if line not in alive}
        unmetered = np.setdiff1d(np.flatnonzero(channels.unmetered & self._closed), alive)
        if not (dead or len(unmetered)) or not change.residual.any():
            return Verdict()
        grid, sketch = self._grid, self._sketch(change)
        expected = grid.base_flows * self._loading(change)
        expected[list(dead)] = list(dead.values())
        lines = np.array(list(dead), np.int64)
        lines = np.r_[lines, self._shortlist(change, sketch, unmetered, expected)]
        lines = lines[grid.rough_detours[lines] > BRIDGE]
        if not len(lines):
            return Verdict()
        columns = grid.lodf(lines)
        patterns = self._seen(change, columns)
        along, length = change.residual @ patterns, (patterns**2).sum(axis=0)
        scores = _likelihood(along, length, expected[lines])
        # Lines in series can tie, and rounding must not choose between them.
        order = np.lexsort((lines, -scores.round(6)))[:_NAMED]
        best = order[0]
        is_outage = (
            scores[best] > 0
            and along[best] * expected[lines[best]] > 0
            and self._is_witnessed(modes, change, [lines[best], *dead], columns[:, [best]])
            and self._beats_injections(change, sketch, patterns[:, [best]])
        )
        return Verdict(tuple(lines[order].tolist()), tuple(scores[order].tolist()), bool(is_outage))

    def _dead_lines(self, modes: Modes, change: Change) -> dict[int, float]:
        """Metered lines whose flow has just stopped at every metered end, with what it was."""
        channels, heard = self._channels, change.weights > 0
        before, sigma = np.abs(change.reference), modes.sigma
        stopped = np.abs(change.flows) < _DEAD_SHARE * before + _DEAD_SIGMAS * sigma
        fell = heard & stopped & (before - np.abs(change.flows) > _WITNESS * sigma)
        fell &= ~np.isin(channels.line, channels.line[heard & ~stopped])
        flows = (channels.sign * change.reference)[fell]
        return dict(zip(channels.line[fell].tolist(), flows.tolist(), strict=True))

    def _loading(self, change: Change) -> float:
        """The grid's load as a share of the case's, as far as the metered flows tell."""
        heard = change.weights > 0
        usual = np.abs(self._grid.base_flows[self._channels.line[heard]]).sum()
        return float((np.abs(change.reference[heard]).sum() + 1) / (usual + 1))

    def _seen(self, change: Change, columns: Floats) -> Floats:
        return change.seen(self._channels.sign[:, None] * columns[self._channels.line])

    def _sketch(self, change: Change) -> Floats:
        """(buses, probes): each injection's pattern, along the change and then roughly across it.

        It takes a fixed number of solves, however many the channels and the lines.
        """
        channels, along = self._channels, change.residual / np.linalg.norm(change.residual)
        across = np.random.default_rng(0).standard_normal((channels.count, _PROBES))
        across = (across - np.outer(along, along @ across)) / np.sqrt(_PROBES)
        probes = change.without_modes(np.column_stack([along, across]))
        weights = np.zeros((channels.network.branch_count, probes.shape[1]))
        np.add.at(weights, channels.line, probes * (channels.sign * change.weights)[:, None])
        return self._grid.pull_back(weights)

    def _shortlist(self, change: Change, sketch: Floats, lines: Ints, expected: Floats) -> Ints:
        ends, detours = self._channels.network.branches, self._grid.rough_detours
        lines = lines[detours[lines] > BRIDGE]
        patterns = (sketch[ends.from_bus[lines]] - sketch[ends.to_bus[lines]]) / detours[
            lines, None
        ]
        along = patterns[:, 0] * np.linalg.norm(change.residual)
        scores = _likelihood(along, (patterns**2).sum(axis=1), expected[lines])
        return lines[np.argsort(-scores, kind="stable")[:_LINES_TRIED]]

    def _is_witnessed(self, modes: Modes, change: Change, lines: list[int], column: Floats) -> bool:
        """Whether the flows still show the loss if the meters on these lines are false.

        Where they have none, the meter that moved most is distrusted.
        """
        distrusted = np.isin(self._channels.line, lines) & (change.weights > 0)
        if not distrusted.any():
            distrusted[np.abs(change.residual).argmax()] = True
        rest = Change(modes, np.where(distrusted, np.nan, change.flows), change.reference)
        pattern, whole = self._seen(rest, column)[:, 0], self._seen(change, column)[:, 0]
        lost = float(change.residual @ whole / (whole @ whole))
        along, length = np.sign(lost) * rest.residual @ pattern, float(np.linalg.norm(pattern))
        return bool(along > length * max(_WITNESS, abs(lost) * length / 2))

    def _beats_injections(self, change: Change, sketch: Floats, pattern: Floats) -> bool:
        """Whether the line explains the change, and no step at one bus explains it far better."""
        residual, noise = change.residual, float((change.weights > 0).sum())
        total = float(residual @ residual)
        misfit = total - _explained(residual, pattern)
        if total - misfit < _LEAST_SHARE * (total - noise):
            return False
        rival = total - self._explained_by_injection(change, sketch)
        return misfit - rival < _BENEFIT_OF_DOUBT + (_RIVAL_LEAD - 1) * max(rival - noise, 0)

    def _explained_by_injection(self, change: Change, sketch: Floats) -> float:
        grid = self._grid
        patterns = sketch - grid.participation @ sketch
        length = (patterns**2).sum(axis=1) + 1e-12
        step = np.abs(patterns[:, 0]) * np.linalg.norm(change.residual) / length
        # A bus cannot step by far more than it has.
        size = np.abs(grid.network.buses.load.real) + np.abs(grid.network.generation.real)
        fit = patterns[:, 0] ** 2 / length * (step < 2 * size)
        buses = np.argsort(-fit, kind="stable")[:_BUSES_TRIED]
        return _explained(change.residual, self._seen(change, grid.ptdf(buses[fit[buses] > 0])))


def _explained(residual: Floats, patterns: Floats) -> float:
    """The most of the residual's square that any one pattern accounts for."""
    gains = (residual @ patterns) ** 2 / ((patterns**2).sum(axis=0) + 1e-12)
    return float(gains.max(initial=0))


def _likelihood(along: Floats, length: Floats, flow: Floats) -> Floats:
    """The log ratio for a lost flow near `flow`, from a pattern's product with y and itself."""
    variance = (_FLOW_ERROR * flow) ** 2 + _FLOW_FLOOR**2
    slack = variance * (along - flow * length) ** 2 / (1 + variance * length)
    return np.asarray(2 * flow * along - flow**2 * length + slack - np.log1p(variance * length)) / 2
