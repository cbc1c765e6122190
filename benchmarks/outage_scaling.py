"""Time per scan and peak memory of the outage detectors, by grid size and sensor count.

Each figure is of the whole local engine, on 600 scans with 10 known topologies and 25 one-scan
outages. The flows come from the DC model, since an AC power flow of the largest case for every
scan would take far longer than what is measured.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.engine.local import replay_locally
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.lodf import Sensitivities
from gridsentry.grid.network import Network
from gridsentry.simulate.outages.run import sensor_meters
from gridsentry.site.folder import Site, assign_areas
from gridsentry.site.plan import Plan
from gridsentry.site.settings import Settings
from gridsentry.times import MINUTE

CASES = ("case2383wp", "case_ACTIVSg10k", "case_ACTIVSg25k")
SENSORS = (40, 120, 360)
DETECTORS = ("outage", "dynwatch", "dynwatch-local")
SCANS, TOPOLOGIES, OUTAGES = 600, 10, 25


def changing_flows(network: Network, random: np.random.Generator) -> tuple[Floats, Ints]:
    """(topologies + outages, branches) of flows, and the lines known to be open in turn."""
    grid = Sensitivities(network)
    lines = random.choice(np.flatnonzero(grid.rough_detours > 0.05), TOPOLOGIES + OUTAGES, False)
    return (grid.lodf(lines) * grid.base_flows[lines]).T, lines[:TOPOLOGIES]


def recorded(network: Network, sensors: int) -> tuple[Site, Recording]:
    random = np.random.default_rng(1)
    shifts, switched = changing_flows(network, random)
    buses = random.permutation(network.bus_count)[:sensors].tolist()
    meters = [meter for meter in sensor_meters(network, buses, switched) if meter.kind != "v"]
    settings = Settings.model_validate({"name": "bench", "areas": ["1"], "scan_interval": "1min"})
    site = Site(Path(), settings, network, assign_areas(meters, network, 1))

    line = [meter.branch for meter in meters]
    topology = np.arange(SCANS) * TOPOLOGIES // SCANS
    flows = Sensitivities(network).base_flows[line] + shifts[:, line][topology]
    flows[random.choice(np.arange(60, SCANS), OUTAGES, False)] += shifts[TOPOLOGIES:, line]
    sign = np.where(network.branches.from_bus[line] == [meter.bus for meter in meters], 1, -1)
    share = [1.0 if meter.kind == "p" else 0.2 for meter in meters]
    values = network.base_mva * sign * share * flows * random.normal(1, 0.009, (SCANS, 1))
    values += (0.002 * np.abs(values) + 0.01) * random.standard_normal(values.shape)
    values[:, site.is_status] = topology[:, None] != np.arange(TOPOLOGIES)
    return site, Recording(np.arange(SCANS) * MINUTE, values)


def milliseconds_a_scan(site: Site, recording: Recording, detector: str) -> float:
    plan, began = Plan(site.with_detectors([detector])), time.process_time()
    list(replay_locally(plan, recording))
    return 1000 * (time.process_time() - began) / SCANS


def main() -> None:
    milliseconds_a_scan(*recorded(read_case("case118").network, 10), "outage")
    print("case", "branches", "sensors", *(f"{name} ms" for name in DETECTORS), "peak MB", sep="\t")
    for case in sys.argv[1:] or CASES:
        network = read_case(case).network
        for sensors in SENSORS:
            site, recording = recorded(network, sensors)
            spent = [f"{milliseconds_a_scan(site, recording, name):.2f}" for name in DETECTORS]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak //= 2**20 if sys.platform == "darwin" else 2**10
            print(case, network.branch_count, sensors, *spent, peak, sep="\t", flush=True)


if __name__ == "__main__":
    main()
