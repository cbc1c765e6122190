"""Send one scan of a device, with only confluent-kafka, avro and the schemas.

python examples/producer.py localhost:9092 SITE AREA DEVICE "METER=VALUE"...
"""

import io
import struct
import sys
import time
from pathlib import Path

import avro.io
import avro.schema
from confluent_kafka import Producer

SCHEMA = avro.schema.parse((Path(__file__).parents[1] / "schemas/telemetry.avsc").read_text())


def encoded(device: str, microseconds: int, readings: dict[str, float]) -> bytes:
    record = {
        "device": device,
        "times": struct.pack("<q", microseconds),
        "values": struct.pack(f"<{len(readings)}d", *readings.values()),
        "layout": "",
        "meters": list(readings),
    }
    body = io.BytesIO()
    avro.io.DatumWriter(SCHEMA).write(record, avro.io.BinaryEncoder(body))
    return b"\xc3\x01" + SCHEMA.fingerprint() + body.getvalue()


def main(broker: str, site: str, area: str, device: str, *pairs: str) -> None:
    readings = {meter: float(value) for meter, _, value in (p.rpartition("=") for p in pairs)}
    producer = Producer({"bootstrap.servers": broker, "enable.idempotence": True})
    value, outcomes = encoded(device, time.time_ns() // 1000, readings), []
    producer.produce(
        f"{site}.telemetry.{area}",
        value,
        device,
        on_delivery=lambda error, _: outcomes.append(error),
    )
    producer.flush(30)
    if outcomes != [None]:
        sys.exit(f"The record was not delivered: {outcomes or 'no answer'}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 5 else sys.exit(__doc__)
