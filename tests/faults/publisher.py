"""Publishing traffic on time, with bad telemetry mixed in."""

import random
import threading
import time
from collections import Counter, deque
from dataclasses import replace

import numpy as np
from confluent_kafka import Producer

from gridsentry.engine.kafka.client.writer import Writer
from gridsentry.engine.kafka.wire.codec import encode
from gridsentry.stages.records import Telemetry
from gridsentry.times import DAY


def _filled(record, value):
    return encode(replace(record, values=np.full_like(record.values, value)))


# Each gives a record's bad twin. Those in BEFORE go ahead of the real one, and the rest after it.
ALIKE = {
    "nan": lambda record: _filled(record, np.nan),
    "infinite": lambda record: _filled(record, -np.inf),
    "huge": lambda record: _filled(record, 1e308),
    "repeated": encode,
    "a year ahead": lambda record: encode(replace(record, times=record.times + 365 * DAY)),
    "undecodable": lambda record: encode(record)[:-9],
    "unknown schema": lambda record: b"\xc3\x01" + bytes(8) + encode(record)[10:],
    "empty": lambda record: b"",
    "no times": lambda record: encode(replace(record, times=record.times[:0])),
}
BEFORE = ("nan", "infinite")
KINDS = [*ALIKE, "late", "out of order", "foreign", "oversized"]


class Publisher(threading.Thread):
    def __init__(self, cluster, topics, traffic, seed, *, replay):
        super().__init__(daemon=True)
        self.cluster, self.topics, self.traffic, self.replay = cluster, topics, traffic, replay
        self.random, self.spoilt, self.failure = random.Random(seed), Counter(), None
        self.writer, self.sent = Writer(cluster), deque(maxlen=2000)
        # Compression takes a record past the broker's limit.
        large = {"compression.type": "gzip", "message.max.bytes": 10**7}
        self.compressing = Producer(cluster.client_settings | large)

    def run(self):
        try:
            start, held = time.monotonic(), []
            for number, (due, batch) in enumerate(self.traffic.batches(replay=self.replay)):
                time.sleep(max(start + due - time.monotonic(), 0))
                kind = KINDS[number // 7 % len(KINDS)] if number % 7 == 6 else None
                held = self._send(batch, kind, held)
            self.writer.flush()
            self.compressing.flush(30)
        except BaseException as failure:
            self.failure = failure

    def _send(self, batch, kind, held):
        """Gives what it holds back until the next batch has gone."""
        readings = [arrival for arrival in batch if isinstance(arrival.record, Telemetry)]
        victim, holding = self.random.choice(readings) if kind and readings else None, []
        for arrival in batch:
            if arrival is victim and kind == "out of order":
                holding = self._send_out_of_order(arrival)
                continue
            if arrival is victim and kind in BEFORE:
                self._spoil(kind, arrival)
            self.topics.publish(self.writer, arrival)
            if arrival is victim and kind not in BEFORE:
                self._spoil(kind, arrival)
        for arrival in held:
            self.topics.publish(self.writer, arrival)
        self.sent += readings
        return holding

    def _send_out_of_order(self, arrival):
        """Live, an RTU's scan comes after its next. In a replay, before the mark, rows do."""
        record = arrival.record
        if not self.replay and record.device.startswith("RTU"):
            self.spoilt["out of order"] += 1
            return [arrival]
        if self.replay and len(record.times) > 1:
            self.spoilt["out of order"] += 1
            record = replace(record, times=record.times[::-1], values=record.values[::-1])
        self.topics.publish(self.writer, replace(arrival, record=record))
        return []

    def _spoil(self, kind, arrival):
        self.spoilt[kind] += 1
        record, partition = arrival.record, self.topics.partition("telemetry", arrival.area)
        if kind == "late":
            self.topics.publish(self.writer, self.sent[0])
        elif kind == "foreign":
            other = self.random.choice([a for a in self.topics.areas if a != arrival.area])
            forged = replace(record, times=record.times + 100_000, values=record.values + 50)
            self.writer.send(self.topics.partition("telemetry", other), "", encode(forged))
        elif kind == "oversized":
            self.compressing.produce(partition[0], encode(record) + bytes(3_000_000))
        else:
            self.writer.send(partition, record.device, ALIKE[kind](record))
