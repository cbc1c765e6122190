"""Does a 60-a-second PMU stream lose a frame? Run: python benchmarks/pmu_soak.py [SECONDS]

One server, in a process of its own, feeds a TCP and a UDP client at once. Every reading that the
clients turn into telemetry is compared with what was simulated.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from multiprocessing.connection import Connection

import numpy as np

from gridsentry.engine.pmus import live_pmus
from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.grid.run import simulate
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.simulate.pmu_server import PmuServer
from gridsentry.simulate.pmu_stream import PmuStream
from gridsentry.site.folder import Site
from gridsentry.stages.records import Telemetry
from gridsentry.times import SECOND

RATE = 60
DEVICE = "PMU 6"
PATIENCE_SECONDS = 10


def serve(site: Site, recording: Recording, pipe: Connection) -> None:
    source = PmuStream(site, recording.times)
    with PmuServer(source.config) as server:
        pipe.send([server.tcp_address, server.udp_address])
        while server.listeners < 2:
            server.serve()
        started = time.monotonic()
        for number, (_, frame) in enumerate(source.frames(recording, server.stream)):
            server.serve(started + number / RATE - time.monotonic())
            server.send(frame)
        while server.listeners:
            server.serve()


def receive(site: Site, sent: Recording, address: str) -> bool:
    records, count, heard_at = [], 0, time.monotonic()
    with closing(live_pmus(site, [address])) as batches:
        for batch, _ in batches:
            for record in (arrival.record for arrival in batch):
                if isinstance(record, Telemetry) and record.device == DEVICE:
                    records.append(record)
                    count, heard_at = count + len(record.times), time.monotonic()
            if count >= len(sent.times) or time.monotonic() > heard_at + PATIENCE_SECONDS:
                break
    times = np.concatenate([record.times for record in records])
    values = np.concatenate([record.values for record in records])
    expected = sent.values[np.searchsorted(sent.times, times)][:, site.devices[DEVICE]]
    lost = len(np.setdiff1d(sent.times, times))
    wrong = int((~np.isclose(values, expected, rtol=1e-6).all(axis=1)).sum())
    print(f"{address}: {len(sent.times)} sent, {count} received, {lost} lost, {wrong} wrong")
    return not lost and not wrong and count == len(sent.times)


def main(seconds: float) -> int:
    settings = {"case": "case30", "history": "1s", "duration": "2s", "rtu": {"interval": "1s"}}
    pmus = {"buses": [6], "interval": f"1/{RATE}s"}
    simulation = simulate(Scenario.model_validate(settings | {"pmu": pmus}))
    site, sample, count = simulation.site, simulation.attacked, round(seconds * RATE)
    times = sample.times[0] + np.rint(np.arange(count) * SECOND / RATE).astype(np.int64)
    sent = Recording(times, sample.values[np.arange(count) % len(sample.times)])
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.Process(target=serve, args=(site, sent, theirs), daemon=True).start()
    addresses, started = ours.recv(), time.process_time()
    with ThreadPoolExecutor() as pool:
        whole = all(list(pool.map(lambda address: receive(site, sent, address), addresses)))
    print(f"The two clients took {time.process_time() - started:.1f} CPU-s in {seconds:g} s.")
    return 0 if whole else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 600))
