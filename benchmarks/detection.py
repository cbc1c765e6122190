"""The cost of detection: beside other tools' state estimators, by grid size, and scan by scan.

Usage: python benchmarks/detection.py [--parts peers sizes live] [--cases CASE...] [--fit CASE...]
"""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine, warm_up
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.estimation.estimator import Estimator
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.simulate.grid.run import GridSimulation, simulate
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.site.fit_file import write_fit
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.folder import FIT_FILE, first_settings, open_site, write_site
from gridsentry.site.plan import Plan
from gridsentry.site.scan_buffer import MISSING, Scans
from gridsentry.stages.area.stage import AreaStage
from gridsentry.stages.fusion.stage import Fusion
from gridsentry.stages.records import Block, Frame, Levels
from gridsentry.state import pack

# Areas (None for the case's own), and scans of history. A scan comes every 2 s.
CASES = {"case118": (4, 3600), "case2383wp": (16, 2400), "case_ACTIVSg25k": (None, 240)}
BLOCK = 64
# The outage detector refits twice as often in its first 240 scans, so those are not timed.
SETTLING, TIMED = 4 * BLOCK, 4 * BLOCK
ROUNDS = 5
# In sigmas rms over the meters' implied values, from the exact least-squares estimate.
CONVERGED = 0.3


def simulated(case: str, history: int, scans: int, **errors: float) -> GridSimulation:
    spans = {"history": f"{2 * history}s", "duration": f"{2 * scans}s"}
    chosen = {"case": case, "areas": CASES[case][0], "errors": errors, **spans}
    return simulate(Scenario.model_validate(chosen))


@cache
def fitted118() -> tuple[GridSimulation, Plan]:
    made = simulated("case118", CASES["case118"][1], SETTLING + 16 * BLOCK)
    plan = Plan(fit_history(made.site, made.history))
    warm_up(plan)
    return made, plan


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def frames_of(plan: Plan, scans: Recording, rows: int) -> list[Frame]:
    """What the concentrators would write, for readings that all come on time."""
    frames = []
    for lane in plan.lanes:
        layout = plan.layout(lane)
        for start in range(0, len(scans.times), rows):
            part = scans[start : start + rows]
            values = part.values.take(lane.meters, axis=1)
            marks = np.isnan(values) * np.uint8(MISSING)
            block = Block(lane.name, layout, Scans(part.times, values, marks), part.end)
            frames.append(Frame(lane.partition, (block,)))
    return sorted(frames, key=lambda frame: frame.blocks[0].through)


class Detection:
    """The area stages and fusion."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._fusion = plan, Fusion(plan)
        self.areas = {partition: AreaStage(plan, partition) for partition in plan.partitions}

    def step(self, frame: Frame) -> None:
        for record in self.areas[frame.partition].step(frame):
            if isinstance(record, Levels):
                self._fusion.step(record)

    def cost(self, scans: Recording, rows: int = BLOCK) -> float:
        """CPU seconds a scan. Frames are made a block at a time, and outside the timing."""
        total = 0.0
        for start in range(0, len(scans.times), BLOCK):
            frames = frames_of(self._plan, scans[start : start + BLOCK], rows)
            total += seconds(lambda frames=frames: [self.step(frame) for frame in frames])
        return total / len(scans.times)


def settled_cost(plan: Plan, scans: Recording, rows: int = BLOCK) -> float:
    detection = Detection(plan)
    detection.cost(scans[:SETTLING])
    return detection.cost(scans[SETTLING:], rows)


def engine_cost(plan: Plan, scans: Recording) -> float:
    engine = LocalEngine(plan, replay=True)
    first, *later = (batch for batch, _ in Feed(plan.site, scans).replay(SETTLING))
    engine.run(first)
    return seconds(lambda: [engine.run(batch) for batch in later]) / (len(scans.times) - SETTLING)


def compare_with_peers() -> None:
    """Each tool gets its loosest tolerance that converges. They take turns, round by round."""
    from peers import Pandapower, PowerGridModel

    (made, plan), scans = fitted118(), fitted118()[0].attacked
    network, meters = made.grid.network, made.site.meters
    readings = scans.values[SETTLING:] * [meter.per_unit for meter in meters]
    model = MeasurementModel(network, meters)
    exact = Estimator(model, tolerance=1e-6).estimate(readings).fitted
    truth = made.grid.values(made.site)[-len(readings) :]

    def apart(voltages: np.ndarray, values: np.ndarray) -> float:
        implied = model.values(model.state_of(voltages))
        return float(np.sqrt(np.mean(((implied - values[: len(implied)]) / model.sigma) ** 2)))

    def peer(name: str, run: Callable[[float], np.ndarray]) -> Callable[[], float]:
        for tolerance in 0.1 ** np.arange(2, 9):
            if apart(found := run(tolerance), exact) < CONVERGED:
                print(
                    f"{name}: tolerance {tolerance:.0e}, {apart(found, exact):.3f} sigma from the"
                    f" exact estimate and {apart(found, truth):.2f} from the truth"
                )
                return lambda: seconds(partial(run, tolerance)) / len(found)
        raise SystemExit(f"{name} did not converge to the right state.")

    theirs = PowerGridModel(network, meters)
    runs = {
        f"power-grid-model, {method}": partial(theirs.estimate, theirs.batch_of(readings), method)
        for method in theirs.METHODS
    }
    runs["pandapower"] = partial(Pandapower(network, meters).estimate, readings[:4])
    residual_plan = Plan(plan.site.with_detectors(["signed", "transfer"]))
    ours = {
        "detection": partial(settled_cost, plan, scans),
        "detection and concentrators": partial(engine_cost, plan, scans),
        "detection without outage": partial(settled_cost, residual_plan, scans),
    }
    costs = ours | {name: peer(name, run) for name, run in runs.items()}
    rounds = np.array([[cost() for cost in costs.values()] for _ in range(ROUNDS)])
    median = dict(zip(costs, np.median(rounds, axis=0), strict=True))
    fastest = min(cost for name, cost in median.items() if name.startswith("power-grid-model"))
    print(f"case118, {len(meters)} meters, {', '.join(plan.settings.detectors)}; a scan takes:")
    for (name, cost), each in zip(median.items(), 1e6 * rounds.T, strict=True):
        ratios = f"; {fastest / cost:.1f} and {median['pandapower'] / cost:.0f} times faster"
        spread = f"({each.min():.0f} to {each.max():.0f})"
        print(f"  {name}: {1e6 * cost:.0f} us {spread}{ratios if name in ours else ''}")


def time_live_scans() -> None:
    made, plan = fitted118()
    scans, random = made.attacked[: SETTLING + 8 * BLOCK], np.random.default_rng(0)
    sigma, shape = np.array([meter.sigma for meter in made.site.meters]), scans.values.shape
    errors = {
        "clean": np.zeros(shape),
        "1% of readings missing": np.where(random.random(shape) < 0.01, np.nan, 0.0),
        "12 meters 5 sigma out": 5.0 * (random.permutation(shape[1]) < 12) * np.ones(shape),
        "a spike of 15 sigma in 10,000 readings": 15.0 * (random.random(shape) < 1e-4),
    }
    print("case118, one area's step on a frame of one scan:")
    for name, error in errors.items():
        error[:SETTLING] = 0.0
        spoilt = Recording(scans.times, scans.values + error * sigma)
        rounds = [_step_times(plan, spoilt) for _ in range(3)]
        # The same step does the same work in each round, so its least time is free of pre-emption.
        steps = 1e6 * np.min(rounds, axis=0)
        print(
            f"  {name}: median {np.median(steps):.0f} us, mean {steps.mean():.0f},"
            f" longest {steps.max():.0f}"
        )


def _step_times(plan: Plan, scans: Recording) -> list[float]:
    detection, times = Detection(plan), []
    detection.cost(scans[:SETTLING])
    for frame in frames_of(plan, scans[SETTLING:], 1):
        start = time.perf_counter()
        detection.areas[frame.partition].step(frame)
        times.append(time.perf_counter() - start)
    return times


def _write_case(case: str, folder: Path, fitted: bool) -> None:
    """With no fit, the lines and meters must be as stated, or every scan would be an alarm."""
    if fitted:
        made = simulated(case, CASES[case][1], SETTLING + TIMED)
        np.savez(folder / "history", **vars(made.history))
        scans = made.attacked
    else:
        # A power flow of 25,000 buses is slow, so the true state swings through a few of them.
        made, count = simulated(case, 1, 16, line=0.0, gain=0.0), np.arange(SETTLING + TIMED)
        per_unit, sigma = np.array([(m.per_unit, m.sigma) for m in made.site.meters]).T
        true = (made.grid.values(made.site) / per_unit)[abs(count % 32 - 16)]
        times = made.attacked.times[0] + count * int(made.pace)
        scans = Recording(times, np.random.default_rng(0).normal(true, sigma))
    settings = first_settings("bench", made.case, made.site.meters) | {"scan_interval": "2s"}
    write_site(folder, made.case, made.site.meters, settings)
    for start in range(0, SETTLING + TIMED, BLOCK):
        np.savez(folder / f"scans-{start}", **vars(scans[start : start + BLOCK]))


def _stored(folder: Path, name: str) -> Recording:
    with np.load(folder / f"{name}.npz") as saved:
        return Recording(**saved)


def _peak() -> str:
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"


def _fit(folder: Path) -> str:
    start, history = time.process_time(), _stored(folder, "history")
    write_fit(folder / FIT_FILE, fit_history(open_site(folder), history).fit)
    return f"fit of {len(history.times)} scans: {time.process_time() - start:.0f} s, {_peak()}"


def _detect(folder: Path) -> str:
    start, plan = time.process_time(), Plan(open_site(folder))
    detection, built = Detection(plan), time.process_time() - start
    starts, meters = range(0, SETTLING + TIMED, BLOCK), len(plan.site.meters)
    costs = [detection.cost(_stored(folder, f"scans-{start}")) for start in starts]
    cost = np.mean(costs[SETTLING // BLOCK :])
    overlap = sum(len(lane.meters) for lane in plan.lanes) / meters
    saved = max(len(pack(area.snapshot())) for area in detection.areas.values())
    return (
        f"{meters} meters, each read {overlap:.2f} times: {1e3 * cost:.2f} ms a scan,"
        f" {1e9 * cost / meters:.0f} ns a reading, {_peak()}; built in {built:.1f} s;"
        f" largest snapshot {saved / 1e3:.0f} kB"
    )


def _alone(work: Callable[..., str | None], *arguments: object) -> str | None:
    """In a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def measure_size(case: str, *, fitted: bool) -> None:
    with TemporaryDirectory() as scratch:
        _alone(_write_case, case, Path(scratch), fitted)
        for work in (_fit, _detect) if fitted else (_detect,):
            found = _alone(work, Path(scratch))
            print(f"{case}, {'fitted' if fitted else 'no fit'}, {found}", flush=True)


if __name__ == "__main__":
    parser, parts = argparse.ArgumentParser(description=__doc__), ["peers", "live", "sizes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES), help="no fit")
    parser.add_argument("--fit", nargs="*", choices=CASES, default=[], help="fitted")
    chosen = parser.parse_args()
    warnings.filterwarnings("ignore", module="pandapower")
    if "peers" in chosen.parts:
        compare_with_peers()
    if "live" in chosen.parts:
        time_live_scans()
    if "sizes" in chosen.parts:
        for case in chosen.cases:
            measure_size(case, fitted=False)
        for case in chosen.fit:
            measure_size(case, fitted=True)
