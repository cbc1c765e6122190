"""Memory and recovery over a day of event time. Of two workers, one is killed every four hours."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.on_kafka.rig import case118, own_topics
from gridsentry.engine.feed import Feed
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.consume.status import read_status
from gridsentry.engine.kafka.consume.streams import publish, read_topics
from gridsentry.engine.kafka.local.processes import stop_processes
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording, Retimed
from gridsentry.site.fit_file import write_fit
from gridsentry.site.folder import FIT_FILE, first_settings, write_site
from gridsentry.times import SECOND

_SCANS_A_LEG, _LEGS, _SCANS_AFTER = 7200, 6, 20


def measure(cluster: Cluster) -> Iterator[str]:
    plan, recording = case118()
    days = Recording.joined(list(itertools.islice(Retimed(recording, loop=True).pieces(), 3)))
    with own_topics(plan, cluster) as topics, tempfile.TemporaryDirectory() as scratch:
        case, meters = read_case("case118"), plan.site.meters
        write_site(Path(scratch), case, meters, first_settings(topics.name(""), case, meters))
        assert plan.site.fit
        write_fit(Path(scratch) / FIT_FILE, plan.site.fit)
        output, through = read_topics(cluster, topics, ["levels"], follow=True), dict[str, int]()

        def start(name: str) -> "subprocess.Popen[bytes]":
            arguments = ["worker", scratch, "--broker", cluster.address, "--name", name]
            command = [sys.executable, "-m", "gridsentry", *arguments]
            return subprocess.Popen(command, stderr=subprocess.DEVNULL)

        def detect(part: Recording) -> None:
            """Until every area's heartbeat has nearly reached its end."""
            publish(cluster, topics, Feed(plan.site, part).live())
            wanted = part.end - 20 * SECOND
            while len(through) < len(plan.lanes) or min(through.values()) < wanted:
                through.update({each.lane: each.through for each in next(output)})

        workers = [start("steady"), start("victim")]
        try:
            with closing(output):
                while len({area.owner for area in read_status(cluster, topics, [])} - {None}) < 2:
                    time.sleep(1)
                for leg in range(1, _LEGS + 1):
                    end = leg * _SCANS_A_LEG
                    detect(days[end - _SCANS_A_LEG : end - _SCANS_AFTER])
                    # So that the kill finds a worker that is keeping up, as it would be live.
                    time.sleep(3)
                    memory = psutil.Process(workers[0].pid).memory_info().rss / 1e6
                    workers[1].kill()
                    workers[1].wait()
                    killed, restarts = time.monotonic(), leg < _LEGS
                    workers[1] = start("victim") if restarts else workers[1]
                    detect(days[end - _SCANS_AFTER : end])
                    how = "restarted" if restarts else "left dead"
                    yield (
                        f"{4 * leg} h: the steady worker has {memory:.0f} MB; with the other {how},"
                        f" all areas detect again in {time.monotonic() - killed:.1f} s"
                    )
        finally:
            stop_processes(workers)
