"""The benchmarks on a real broker. Run: python -m benchmarks.on_kafka [NAME...]"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.on_kafka import backlog, latency, live, recovery
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.local.broker import local_broker

BENCHMARKS = {
    "replay": backlog.replay,
    "quix": backlog.against_quix,
    "latency": latency.measure,
    "recovery": recovery.measure,
    "live": live.measure,
    "scaling": backlog.scaling,
}

with local_broker() as broker:
    for name in sys.argv[1:] or BENCHMARKS:
        for line in BENCHMARKS[name](Cluster(broker.address)):
            print(f"{name}: {line}", flush=True)
