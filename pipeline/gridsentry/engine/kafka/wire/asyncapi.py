"""The topic catalogue as an AsyncAPI 3 document. Run as a module, it prints that."""

import json
from importlib.metadata import version
from typing import Any

from gridsentry.engine.kafka.wire.topics import catalogue
from gridsentry.times import parse_duration

_AVRO = "application/vnd.apache.avro;version=1.9.0"
_CLOUD_EVENT_HEADERS = ("ce_specversion", "ce_id", "ce_source", "ce_type", "content-type")


def asyncapi_document() -> dict[str, Any]:
    """The operations are a worker's. The state topics are its own affair, and are left out."""
    topics = {key: entry for key, entry in catalogue().items() if "schemas" in entry}
    names = sorted({name for entry in topics.values() for name in entry["schemas"]})
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "GridSentry",
            "version": version("gridsentry"),
            "description": "Values are Avro in single-object encoding, or in Confluent's framing.",
        },
        "defaultContentType": "application/avro",
        "channels": {key: _channel(key, entry) for key, entry in topics.items()},
        "operations": {
            f"{action}-{key}": {"action": action, "channel": {"$ref": f"#/channels/{key}"}}
            for key, entry in topics.items()
            for action, roles in (("send", entry["writers"]), ("receive", entry["readers"]))
            if "worker" in roles
        },
        "components": {"messages": {name: _message(name) for name in names}},
    }


def _channel(key: str, entry: dict[str, Any]) -> dict[str, Any]:
    parameters = {"site": {"description": "The name in site.toml."}}
    if entry["partitions"] == "topic-per-area":
        parameters["area"] = {"description": "One of the areas in site.toml."}
    kept: dict[str, Any] = {"cleanup.policy": ["compact"]}
    if "retention" in entry:
        kept = {"retention.ms": int(parse_duration(entry["retention"]) / 1000)}
    roles = (", ".join(entry[side]) for side in ("writers", "readers"))
    return {
        "address": f"{{site}}.{key}.{{area}}" if "area" in parameters else f"{{site}}.{key}",
        "description": "{} Written by: {}. Read by: {}.".format(entry["description"], *roles),
        "parameters": parameters,
        "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in entry["schemas"]},
        "bindings": {"kafka": {"topicConfiguration": kept}},
    }


def _message(name: str) -> dict[str, Any]:
    schema = {"$ref": f"../schemas/{name}.avsc"}
    message: dict[str, Any] = {"payload": {"schemaFormat": _AVRO, "schema": schema}}
    if name == "alarm":
        headers = {header: {"type": "string"} for header in _CLOUD_EVENT_HEADERS}
        message["headers"] = {"type": "object", "properties": headers}
    return message


if __name__ == "__main__":
    print(json.dumps(asyncapi_document(), indent=2))
