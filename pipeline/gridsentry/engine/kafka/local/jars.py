"""Apache Kafka's jars, fetched once by Maven into the user's cache folder."""

import logging
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from gridsentry.engine.kafka.local.processes import stop_processes
from gridsentry.errors import GridSentryError

KAFKA_VERSION = "4.4.0"
_LEAST_JAVA = 17
_INSTALL = "On Debian or Ubuntu: apt-get install default-jre-headless maven"
_POM = f"""<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>gridsentry</groupId><artifactId>local-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
_log = logging.getLogger("gridsentry")


class NoLocalKafkaError(GridSentryError):
    """This machine cannot run a broker, and the message says what it lacks."""


def find_java() -> str:
    java = shutil.which("java")
    banner = (
        subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    )
    version = re.search(r'version "(\d+)', banner)
    if java is None or version is None or int(version[1]) < _LEAST_JAVA:
        raise NoLocalKafkaError(f"A local Kafka needs Java {_LEAST_JAVA} or later. {_INSTALL}")
    return java


def kafka_jars() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridsentry"
    folder = cache / f"kafka-{KAFKA_VERSION}"
    if folder.is_dir():
        return folder
    maven = shutil.which("mvn")
    if maven is None:
        raise NoLocalKafkaError(f"A local Kafka needs Maven, once, to fetch it. {_INSTALL}")
    _log.info("Fetching Apache Kafka %s into %s. This happens once.", KAFKA_VERSION, folder)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        (Path(scratch) / "pom.xml").write_text(_POM)
        command = [maven, "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        fetch = subprocess.Popen(
            command, cwd=scratch, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        try:
            output = fetch.communicate()[0].decode(errors="replace")
        finally:
            stop_processes([fetch])
        if fetch.returncode:
            raise NoLocalKafkaError(f"Maven could not fetch Kafka:\n{output[:600]}")
        try:
            (Path(scratch) / "jars").rename(folder)
        except OSError:
            # Another process may have fetched it meanwhile.
            if not folder.is_dir():
                raise
    return folder
