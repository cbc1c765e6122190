"""Workers as child processes, for a replay or the demo. Run as a module, this is the child."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.wire.topics import Topics
from gridsentry.errors import GridSentryError
from gridsentry.site.plan import Plan

_STOP_SECONDS = 12.0
_START_SECONDS = 180.0


def stop_processes(processes: list["subprocess.Popen[bytes]"]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + _STOP_SECONDS
    try:
        for process in processes:
            process.wait(max(deadline - time.monotonic(), 0))
    except subprocess.TimeoutExpired:
        pass
    finally:
        for process in processes:
            process.kill()
            process.wait()


class Workers:
    """Starts workers as child processes, and tracks how many duties each has been given."""

    def __init__(self, plan: Plan, cluster: Cluster, topics: Topics, *, replay: bool) -> None:
        self.plan, self._rest = plan, (cluster, topics, replay)
        self.processes: list[subprocess.Popen[bytes]] = []
        self.duties: dict[int, int] = {}

    def start(self, name: str | None = None) -> "subprocess.Popen[bytes]":
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
        self.processes.append(child)
        # Simulating thresholds here spares each child the work.
        plan = self.plan
        job = pickle.dumps((plan.site, plan.given_timing, plan.thresholds, name, *self._rest))
        threading.Thread(target=self._attend, args=[child, job], daemon=True).start()
        return child

    def _attend(self, child: "subprocess.Popen[bytes]", job: bytes) -> None:
        """Send a child its job, and then read the count of duties that it prints at each change."""
        assert child.stdin
        assert child.stdout
        with suppress(BrokenPipeError), child.stdin, child.stdout:
            child.stdin.write(job)
            child.stdin.flush()
            for line in child.stdout:
                self.duties[child.pid] = int(line)

    @property
    def running(self) -> list["subprocess.Popen[bytes]"]:
        return [process for process in self.processes if process.poll() is None]

    def check(self) -> None:
        if not self.running:
            raise GridSentryError("The workers have stopped; their messages are above.")

    def wait_until_ready(self) -> None:
        deadline, running = time.monotonic() + _START_SECONDS, self.running
        while self.running == running and time.monotonic() < deadline:
            duties = [self.duties.get(process.pid) for process in running]
            if None not in duties and sum(filter(None, duties)) == len(self.plan.partitions) + 1:
                return
            time.sleep(0.1)
        raise GridSentryError("The workers did not start; any message of theirs is above.")


@contextmanager
def running_workers(
    plan: Plan, cluster: Cluster, topics: Topics, count: int, *, replay: bool = False
) -> Iterator[Workers]:
    workers = Workers(plan, cluster, topics, replay=replay)
    try:
        for _ in range(count):
            workers.start()
        yield workers
    finally:
        stop_processes(workers.processes)


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _child() -> None:
    from gridsentry.engine.kafka.worker.runner import run_worker

    logging.disable(logging.CRITICAL)
    site, timing, thresholds, name, cluster, topics, replay = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    plan = Plan(site, timing)
    plan.thresholds = thresholds

    def tell(duties: list[str]) -> None:
        print(len(duties), flush=True)

    try:
        run_worker(plan, cluster, topics, name=name, replay=replay, on_assigned=tell)
    except GridSentryError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _child()
