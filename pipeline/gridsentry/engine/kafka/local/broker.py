"""A real Apache Kafka on this machine's loopback: each node is both broker and controller."""

import base64
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from gridsentry.addresses import LOOPBACK
from gridsentry.engine.kafka.client.cluster import Cluster
from gridsentry.engine.kafka.local.jars import find_java, kafka_jars
from gridsentry.engine.kafka.local.processes import stop_processes
from gridsentry.errors import GridSentryError, InputError

_START_SECONDS = 90.0


def free_port(port: int = 0) -> int:
    """Return this port if it is free, or any free port for 0."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError as error:
            raise InputError(
                f"Port {port}: {error.strerror}. Choose another with --port."
            ) from None
        return int(probe.getsockname()[1])


def _cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


@dataclass(frozen=True)
class Quorum:
    """What a cluster's nodes share: each one's controller port, and the cluster's id."""

    ports: tuple[int, ...]
    id: str = field(default_factory=_cluster_id)


class LocalBroker:
    """One Kafka node, run as a child process. `properties` add to or replace its settings."""

    def __init__(
        self,
        folder: Path,
        port: int = 0,
        quorum: Quorum | None = None,
        node: int = 1,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        self._folder, self._port = folder.absolute(), free_port(port)
        self._quorum, self._node = quorum or Quorum((free_port(),)), node
        self._extra = properties or {}
        # Java's optimising compiler would take half a core for minutes, and gain little here.
        self._java = [find_java(), "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", f"{kafka_jars()}/*"]
        # Linux's setpriv ends the broker with us, even if we are killed outright.
        if setpriv := shutil.which("setpriv"):
            self._java = [setpriv, "--pdeathsig", "TERM", *self._java]
        self._log = self._folder / "broker.log"
        self.address = f"{LOOPBACK}:{self._port}"
        self.process: subprocess.Popen[bytes] | None = None

    def _properties(self) -> dict[str, object]:
        ports = self._quorum.ports
        controller, copies = f"{LOOPBACK}:{ports[self._node - 1]}", min(len(ports), 3)
        voters = (f"{node}@{LOOPBACK}:{port}" for node, port in enumerate(ports, 1))
        return {
            "process.roles": "broker,controller",
            "node.id": self._node,
            "controller.quorum.voters": ",".join(voters),
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": "log",
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "offsets.topic.num.partitions": 1,
            "default.replication.factor": copies,
            "min.insync.replicas": max(copies - 1, 1),
            "offsets.topic.replication.factor": copies,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": copies,
            "transaction.state.log.min.isr": 1,
            "log.cleaner.dedupe.buffer.size": 16_000_000,
            "num.io.threads": 2,
            "num.network.threads": 2,
            **self._extra,
        }

    def _run(self, *arguments: str) -> "subprocess.Popen[bytes]":
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self._java, *arguments],
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self.process

    def launch(self) -> None:
        """Start the node without waiting, since no node of several is ready until most are up."""
        self._folder.mkdir(parents=True, exist_ok=True)
        lines = (f"{name}={value}\n" for name, value in self._properties().items())
        (self._folder / "server.properties").write_text("".join(lines))
        if not (self._folder / "log" / "meta.properties").exists():
            arguments = ("format", f"--cluster-id={self._quorum.id}", "-c", "server.properties")
            if self._run("kafka.tools.StorageTool", *arguments).wait():
                raise self._failure()
        self._run("kafka.Kafka", "server.properties")

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.process and self.process.poll() is None and time.monotonic() < deadline:
            try:
                Cluster(self.address).partition_counts(timeout=0.5)
            except InputError:
                continue
            return
        raise self._failure()

    def _failure(self) -> GridSentryError:
        tail = self._log.read_text(errors="replace").splitlines()
        said = [line for line in tail if not line.startswith("\t")][-4:]
        return GridSentryError("\n".join(["The local Kafka is not running. Its log ends:", *said]))

    def wait(self) -> None:
        """Until interrupted: the broker has no reason of its own to end."""
        if self.process:
            self.process.wait()
        raise self._failure()

    def stop(self) -> None:
        if self.process:
            stop_processes([self.process])


@contextmanager
def local_broker(folder: Path | None = None, port: int = 0) -> Iterator[LocalBroker]:
    """With no folder, its data is removed when it stops."""
    with tempfile.TemporaryDirectory(prefix="gridsentry-kafka-") as scratch:
        broker = LocalBroker(folder or Path(scratch), port)
        try:
            broker.launch()
            broker.wait_until_ready()
            yield broker
        finally:
            broker.stop()
