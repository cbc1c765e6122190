"""Faults that happen to workers and brokers. Each takes a known time, so the load outlasts them."""

import random
import signal
import time
from collections import Counter
from contextlib import contextmanager

from gridsentry.engine.kafka.local.broker import LocalBroker, Quorum, free_port


@contextmanager
def brokers(folder, count):
    quorum = Quorum(tuple(free_port() for _ in range(count)))
    nodes = [LocalBroker(folder / str(n), 0, quorum, n) for n in range(1, count + 1)]
    try:
        for node in nodes:
            node.launch()
        for node in nodes:
            node.wait_until_ready()
        yield nodes
    finally:
        for node in nodes:
            # The last nodes of a cluster would wait in vain for a controller to let them go.
            if node.process:
                node.process.kill()
                node.process.wait()


class Chaos:
    """Each fault is a method that takes the seconds that it has."""

    def __init__(self, workers, nodes, cluster, topics, seed):
        self.workers, self.nodes, self.cluster, self.topics = workers, nodes, cluster, topics
        self.random, self.done, self.history = random.Random(seed), Counter(), []
        self.named = {name: workers.start(name) for name in ("one", "two")}

    def run(self, faults):
        due = start = time.monotonic()
        for fault, seconds in self.random.sample(faults, len(faults)):
            self.history.append(f"{time.monotonic() - start:.0f} {fault}")
            getattr(self, fault)(seconds)
            self.done[fault] += 1
            due += seconds
            time.sleep(max(due - time.monotonic(), 0))
            self._restart_those_that_found_no_broker()

    def _restart_those_that_found_no_broker(self):
        """As a supervisor would. A worker that had joined its group must have lived through it."""
        for name, process in self.named.items():
            if process.poll() is not None:
                assert process.pid not in self.workers.duties, f"the worker {name} has ended"
                self.named[name] = self.workers.start(name)

    def _end(self, name):
        self.named[name].kill()
        self.named[name].wait()

    def kill_worker(self, seconds):
        time.sleep(self.random.uniform(0, seconds))
        working = [name for name, each in self.named.items() if each.pid in self.workers.duties]
        self.done["kills at work"] += bool(working)
        name = self.random.choice(working or sorted(self.named))
        self._end(name)
        self.named[name] = self.workers.start(name)

    def join_and_leave(self, seconds):
        guest = self.workers.start()
        time.sleep(0.8 * seconds)
        guest.terminate()

    def freeze_worker(self, seconds):
        frozen = self.named[self.random.choice(sorted(self.named))]
        frozen.send_signal(signal.SIGSTOP)
        time.sleep(0.8 * seconds)
        frozen.send_signal(signal.SIGCONT)

    def kill_all_workers(self, seconds):
        for name in self.named:
            self._end(name)
        time.sleep(0.8 * seconds)
        self.named = {name: self.workers.start(name) for name in self.named}

    def kill_leader(self, seconds):
        """The broker that leads the levels, which in a cluster of one is the only one."""
        topic = self.topics.name("levels")
        leader = self.cluster.admin.list_topics(topic, 30).topics[topic].partitions[0].leader
        node = self.nodes[leader - 1]
        node.process.kill()
        node.process.wait()
        time.sleep(seconds / 2 if len(self.nodes) > 1 else seconds / 8)
        node.launch()
        node.wait_until_ready()
