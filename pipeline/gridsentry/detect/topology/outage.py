"""`outage`: a jump in flows that load does not explain, and that the loss of a line does."""

from dataclasses import asdict, dataclass

import numpy as np
from pydantic import Field
from scipy import special

from gridsentry.arrays import Floats, Ints, Mask, any_of
from gridsentry.detect.base import Report
from gridsentry.detect.standalone import Setup
from gridsentry.detect.topology.locate import Verdict
from gridsentry.detect.topology.modes import LEAST_DIFFERENCES, Change, Modes, surprises
from gridsentry.detect.topology.watch import FlowWatch, WatchSettings
from gridsentry.options import PositiveDuration, written_as
from gridsentry.state import State
from gridsentry.times import MINUTE

_LEAST_THRESHOLD = 6.0
# A median deviation is worth a standard one from this share of the samples.
_MAD_EFFICIENCY = 0.37
# The modes follow the load, so at fast scans there is no use in refitting them as often.
_REFIT_SCANS, _REFIT_SPAN = 60, 30 * MINUTE
_MOST_HISTORIES_UNFITTED = 4
_MOST_JUMPS = 8
# A status and the flows beside it may be this many scans apart.
_STATUS_GRACE = 2
# A change undoes a jump when its reverse explains this share, at between these sizes.
_UNDONE_SHARE, _UNDONE_SIZES = 0.7, (0.5, 2.0)


class OutageSettings(WatchSettings):
    """The [outage] table of `site.toml`."""

    threshold: float | None = Field(
        default=None,
        gt=0,
        description="In sigmas. Unset: from the false-alarm period, and at least 6.",
        examples=[8.0],
    )
    lapse: PositiveDuration = written_as(
        "1d", description="An alarm on a line with no meter clears after this long at the latest."
    )


def threshold_for(setup: Setup, channels: int) -> float:
    """The score that noise passes once in a false-alarm period, allowing for estimated sigmas."""
    chances = max(setup.false_alarm_period / setup.interval, 1.0) * channels
    degrees = _MAD_EFFICIENCY * setup.settings.history
    return max(float(-special.stdtrit(degrees, 0.5 / chances)), _LEAST_THRESHOLD)


@dataclass(eq=False)
class _Jump:
    """A jump in flows that has not yet been undone. It is an alarm from the scan `due` on.

    A jump that is no outage is kept too, so that its end is not mistaken for one.
    """

    size: Floats
    verdict: Verdict
    onset: int
    scan: int
    due: int


class Outage(FlowWatch):
    """Detects a line that opens with no status to report it, from the jump in flows.

    From the last `history` scans it learns the few modes in which load moves the flows together,
    and each channel's noise. A change that the modes do not explain is a jump. The jump alarms if
    the line outage distribution factors (LODFs) of some line fit it, and a step in one bus's
    injection does not fit far better. The alarm clears when the jump is undone.

    Here every line's flow is metered, and line 2-4 opens at scan 150:

    >>> from gridsentry.formats.cases.case import read_case
    >>> from gridsentry.grid.lodf import Sensitivities
    >>> from gridsentry.grid.meters import meter_everything
    >>> from gridsentry.times import DAY
    >>> grid = read_case("case14").network
    >>> meters = meter_everything(grid, active_only=True)[: grid.branch_count]
    >>> after = grid.with_closed(np.arange(grid.branch_count) != 3)
    >>> flows = [Sensitivities(grid).base_flows] * 150 + [Sensitivities(after).base_flows] * 5
    >>> megawatts = np.random.default_rng(1).normal(grid.base_mva * np.array(flows), 0.2)
    >>> outage = Outage(Setup(grid, meters, MINUTE, 30 * DAY, OutageSettings(), meters), None)
    >>> reports = outage.update(np.arange(155) * MINUTE, megawatts).reports
    >>> [(report.time // MINUTE, report.cause, report.level) for report in reports]
    [(150, 'line 2-4/1', 1.0)]
    """

    name = "outage"
    Settings = OutageSettings
    default = True

    def __init__(self, setup: Setup, learned: State | None) -> None:
        super().__init__(setup, learned)
        self.threshold = setup.settings.threshold or threshold_for(setup, self._channels.site_count)
        self._modes: Modes | None = None
        self._jumps: list[_Jump] = []
        self._told: list[str] = []
        self._switched_at = 0
        self._restart()

    def _restart(self) -> None:
        # The flows two scans ago and one scan ago.
        self._recent = np.full((2, self._channels.count), np.nan)

    def _switched(self, lines: Ints) -> None:
        scan, switched = self._window.scans, set(lines.tolist())
        self._jumps = [
            jump
            for jump in self._jumps
            if scan - jump.scan > _STATUS_GRACE and not switched & set(jump.verdict.lines)
        ]
        self._switched_at = scan
        self._restart()

    def _scan(self, times: Ints, flows: Floats, reports: list[Report]) -> Floats:
        scores, done = np.zeros(len(times)), 0
        while done < len(times):
            history = self._settings.history
            settled = min(
                int(_REFIT_SPAN / self._setup.interval), _MOST_HISTORIES_UNFITTED * history
            )
            every = (
                LEAST_DIFFERENCES if self._window.scans < history else max(settled, _REFIT_SCANS)
            )
            part = slice(done, done + min(every - self._window.scans % every, history))
            found = self._until_change(times[part], flows[part], reports)
            scores[done : done + len(found)] = found
            done += len(found)
            if self._window.scans % every == 0:
                self._modes = self._window.modes() or self._modes
        return scores

    def _until_change(self, times: Ints, flows: Floats, reports: list[Report]) -> Floats:
        """Take scans up to the first that may open or close a jump, and give their scores."""
        past, scores = np.concatenate([self._recent, flows]), np.zeros(len(times))
        if modes := self._modes:
            usual = [surprises(modes, flows, each) for each in (past[1:-1], past[:-2])]
            scores = np.minimum(*usual)
        if modes and (self._jumps or self._told or any_of(scores >= self.threshold)):
            undoing = (surprises(modes, flows, past[1:-1] - jump.size) for jump in self._jumps)
            against = np.array([*usual, *undoing])
            least = against.min(axis=0)
            scores = np.where(np.isfinite(least), least, 0.0)
            undone = against[2:] < np.minimum(against[0], self.threshold)
            for row, jump in zip(undone, self._jumps, strict=True):
                row |= self._is_over(jump, times, flows)
            changed = (scores >= self.threshold) | undone.any(axis=0)
            changed[0] |= self._has_unreported()
            last = int(changed.argmax()) if changed.any() else len(times) - 1
            times, flows, scores = times[: last + 1], flows[: last + 1], scores[: last + 1]
            if changed[last]:
                ended = [j for j, over in zip(self._jumps, undone[:, last], strict=True) if over]
                if scores[last] >= self.threshold:
                    ended += self._take_jump(modes, past[last : last + 3], times, ended)
                reports += self._report(ended, int(times[last]), self._window.scans + last)
        self._window.add(flows, follows=any_of(np.isfinite(self._recent[1])))
        self._recent = past[len(times) : len(times) + 2].copy()
        return scores

    def _is_over(self, jump: _Jump, times: Ints, flows: Floats) -> Mask:
        """For each scan, whether the jump has lapsed or its line carries power again."""
        if not jump.verdict.is_outage:
            ages = self._window.scans - jump.scan + np.arange(len(times))
            return ages > int(self._settings.history)
        own = self._channels.active & (self._channels.line == jump.verdict.lines[0])
        if not own.any():
            return times > jump.onset + int(self._settings.lapse)
        assert self._modes
        live = np.maximum(np.abs(jump.size[own]) / 3, self.threshold * self._modes.sigma[own])
        return np.asarray((np.abs(flows[:, own]) > live).any(axis=1))

    def _take_jump(
        self, modes: Modes, rows: Floats, times: Ints, ended: list[_Jump]
    ) -> list[_Jump]:
        """Keep the jump in the last of three scans, and give the old ones that it ends."""
        earlier, previous, flows = rows
        change, scan = Change(modes, flows, previous), self._window.scans + len(times) - 1
        if undone := [jump for jump in self._jumps if _undoes(change, jump)]:
            return undone[-1:]
        over, longer = [], Change(modes, flows, earlier)
        if longer.misfit < change.misfit:
            change, over = longer, [jump for jump in self._jumps if jump.scan == scan - 1]
        reference = change.reference
        settled = scan - self._switched_at > _STATUS_GRACE
        verdict = self._locator.judge(modes, flows, reference) if settled else Verdict()
        may_be_reported = bool(verdict.lines) and verdict.lines[0] in self._channels.switched
        due = scan + _STATUS_GRACE * may_be_reported
        size = np.nan_to_num(flows - reference)
        self._jumps.append(_Jump(size, verdict, int(times[-1]), scan, due))
        kept = [jump for jump in self._jumps if jump not in ended + over]
        if len(kept) > _MOST_JUMPS:
            over.append(min(kept, key=lambda jump: (jump.verdict.is_outage, jump.scan)))
        return over

    def _causes(self) -> set[str]:
        return {self._cause(jump.verdict) for jump in self._jumps if jump.verdict.is_outage}

    def _has_unreported(self) -> bool:
        return self._causes() != set(self._told)

    def _report(self, ended: list[_Jump], time: int, scan: int) -> list[Report]:
        """Drop the ended jumps, and report the outages that have begun or cleared.

        An outage that ends while its status is awaited is raised now, and cleared at the next scan.
        """
        raised = {
            self._cause(jump.verdict): jump
            for jump in self._jumps
            if jump.verdict.is_outage and (scan >= jump.due or jump in ended)
        }
        raised = {cause: jump for cause, jump in raised.items() if cause not in self._told}
        self._jumps = [jump for jump in self._jumps if jump not in ended]
        cleared = [cause for cause in self._told if cause not in self._causes()]
        self._told = [cause for cause in self._told if cause not in cleared] + list(raised)
        return [self._cleared(cause, time) for cause in cleared] + [
            self._raised(jump.verdict, jump.onset, time) for jump in raised.values()
        ]

    def snapshot(self) -> State:
        return super().snapshot() | {
            "modes": self._modes and list(self._modes),
            "recent": self._recent,
            "jumps": [asdict(jump) for jump in self._jumps],
            "told": list(self._told),
            "switched_at": self._switched_at,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._modes = Modes(*state["modes"]) if state["modes"] else None
        self._recent, self._told = state["recent"], list(state["told"])
        self._jumps = [_Jump(**j | {"verdict": Verdict(**j["verdict"])}) for j in state["jumps"]]
        self._switched_at = state["switched_at"]


def _undoes(change: Change, jump: _Jump) -> bool:
    """True if the change reverses the jump. Their sizes may differ, since the load has moved."""
    pattern, residual = change.seen(-jump.size[:, None])[:, 0], change.residual
    along, length = pattern @ residual, pattern @ pattern
    excess = residual @ residual - (change.weights > 0).sum()
    fits = _UNDONE_SIZES[0] * length < along < _UNDONE_SIZES[1] * length
    return bool(fits and along**2 > _UNDONE_SHARE * excess * length)
