"""A table as a control centre might export it, from a model that shares nothing with ours.

It is in MW and Hz, with reheat turbines, a sampled PI controller, losses and rounded readings.
"""

from functools import cache

import numpy as np
import pandas as pd

METERS = """id,kind,area,to_area,unit
North Hz,f,north,,Hz
South Hz,f,south,,Hz
North set,pref,north,,MW
South set,pref,south,,MW
North out,ptie,north,south,MW
South out,ptie,south,north,MW
North PMU,f,north,,mHz
"""
IDS = [line.split(",")[0] for line in METERS.splitlines()[1:]]
HISTORY, SCANS = 1500, 2400
LOAD_STEPS = {1560: 150.0, 1700: -200.0}
ATTACK = range(1900, 2050)


@cache
def export(nominal, scan, false_hz=0.0, deadband=0.0, seed=0):
    """`false_hz` is added to the north's frequency, which the controller reads, during ATTACK."""
    random, tick = np.random.default_rng(seed), 0.1
    f, load, valve, steam, integral, order = np.zeros((6, 2))
    flow, rows, side = 0.0, [], np.array([1.0, -1.0])
    inertia, droop = np.array([260.0, 200.0]), np.array([420.0, 300.0])
    for number in range(SCANS):
        read = np.round(f + random.normal(0, 5e-4, 2) + [false_hz * (number in ATTACK), 0], 3)
        sent = np.round(flow + random.normal(0, 0.2), 1)
        ace = (droop + 20) * read + side * sent
        integral -= 0.02 * scan * np.where(np.abs(ace) > deadband, ace, 0)
        order = integral - 0.1 * ace
        received = -0.97 * (300 + flow) + random.normal(0, 0.2)
        pmu = 1000 * (nominal + 0.002 + f[0] + random.normal(0, 3e-4))
        rows.append(
            [*(nominal + read), *(order + np.array([4200, 2650])), 300 + sent, received, pmu]
        )
        for part, shock in enumerate(random.normal(0, 0.6, (round(scan / tick), 2))):
            load += shock - 0.002 * tick * load + [LOAD_STEPS.get(number, 0) * (part == 1), 0]
            f += tick * (0.3 * valve + 0.7 * steam - load - 20 * f - side * flow) / inertia
            flow += tick * 60 * (f[0] - f[1])
            valve += tick * (order - droop * f - valve) / 0.4
            steam += tick * (valve - steam) / 6
    times = pd.date_range("2025-03-01", periods=SCANS, freq=pd.Timedelta(seconds=scan), name="time")
    table = pd.DataFrame(rows, times, IDS).round(3)
    return table.mask(random.random(table.shape) < 0.01)
