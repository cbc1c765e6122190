"""Print a site's alarms as JSON, with only confluent-kafka, avro and the schemas.

python examples/consumer.py localhost:9092 SITE
"""

import io
import json
import sys
from contextlib import closing, suppress
from pathlib import Path

import avro.io
import avro.schema
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

SCHEMA = avro.schema.parse((Path(__file__).parents[1] / "schemas/alarm.avsc").read_text())
HEADER = b"\xc3\x01" + SCHEMA.fingerprint()


def main(broker: str, site: str) -> None:
    settings = {"bootstrap.servers": broker, "group.id": "example", "enable.auto.commit": False}
    reader, seen = avro.io.DatumReader(SCHEMA), set()
    with closing(Consumer(settings)) as consumer, suppress(KeyboardInterrupt):
        consumer.assign([TopicPartition(f"{site}.alarms", 0, OFFSET_BEGINNING)])
        while True:
            message = consumer.poll(1.0)
            if message is None:
                continue
            if message.error() or not (message.value() or b"").startswith(HEADER):
                why = message.error() or "a record of another schema, or in a registry's framing"
                print(f"Skipped: {why}", file=sys.stderr)
                continue
            alarm = reader.read(avro.io.BinaryDecoder(io.BytesIO(message.value()[len(HEADER) :])))
            # A worker that has crashed may write an alarm again, with the same id.
            if alarm["id"] not in seen:
                seen.add(alarm["id"])
                print(json.dumps(alarm), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
