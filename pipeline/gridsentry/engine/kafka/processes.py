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
from contextlib import ExitStack, contextmanager

from gridsentry.engine.kafka.cluster import Cluster
from gridsentry.engine.kafka.topics import Topics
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
    def __init__(self, plan: Plan, count: int) -> None:
        self.processes: list[subprocess.Popen[bytes]] = []
        self._duties: list[int | None] = [None] * count
        self._all_duties = len(plan.partitions) + 1

    def listen(self, index: int) -> None:
        """Each child prints how many duties it has whenever that changes."""
        for line in self.processes[index].stdout or ():
            self._duties[index] = int(line)

    def check(self) -> None:
        if all(process.poll() is not None for process in self.processes):
            raise GridSentryError("The workers have stopped; their messages are above.")

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while None in self._duties or sum(filter(None, self._duties)) != self._all_duties:
            if time.monotonic() > deadline or any(p.poll() is not None for p in self.processes):
                raise GridSentryError("The workers did not start; any message of theirs is above.")
            time.sleep(0.1)


@contextmanager
def running_workers(
    plan: Plan, cluster: Cluster, topics: Topics, count: int, *, replay: bool = False
) -> Iterator[Workers]:
    workers = Workers(plan, count)
    # Simulating thresholds here spares each child the work.
    job = pickle.dumps((plan.site, plan.given_timing, plan.thresholds, cluster, topics, replay))
    with ExitStack() as stack:
        try:
            for _ in range(count):
                command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
                child = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
                workers.processes.append(stack.enter_context(child))
            for index, child in enumerate(workers.processes):
                assert child.stdin
                child.stdin.write(job)
                child.stdin.flush()
                threading.Thread(target=workers.listen, args=[index], daemon=True).start()
            yield workers
        finally:
            stop_processes(workers.processes)


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _child() -> None:
    from gridsentry.engine.kafka.worker import run_worker

    logging.disable(logging.CRITICAL)
    site, timing, thresholds, cluster, topics, replay = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    plan = Plan(site, timing)
    plan.thresholds = thresholds
    try:
        run_worker(
            plan, cluster, topics, replay=replay, on_assigned=lambda d: print(len(d), flush=True)
        )
    except GridSentryError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _child()
