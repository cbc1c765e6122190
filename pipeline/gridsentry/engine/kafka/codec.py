"""Records as Avro, in single-object encoding: C3 01, the schema's fingerprint, then the body."""

import io
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import fastavro
import numpy as np
from fastavro.schema import fingerprint, to_parsing_canonical_form
from numpy.typing import NDArray

from gridsentry.detect.base import Command, Estimate, Report, Trace
from gridsentry.resources import bundled
from gridsentry.site.scan_buffer import Scans
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import (
    Acknowledgement,
    Block,
    Border,
    Frame,
    Incident,
    Levels,
    Mark,
    Progress,
    Record,
    Rejected,
    Telemetry,
    Window,
)

_MAGIC = b"\xc3\x01"
_HEADER_BYTES = 10
# Kafka's usual limit. Compression can carry a far larger record past the broker.
_MOST_BYTES = 2**20
_Fields = dict[str, Any]


class UndecodableError(ValueError):
    """The message is the reason for the rejected topic."""


def _packed(record: Any) -> _Fields:
    """A record's fields, with each array as its little-endian bytes."""
    return {
        name: value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()
        if isinstance(value, np.ndarray)
        else value
        for name, value in vars(record).items()
    }


def _unpacked(data: bytes, dtype: str, rows: int | None = None) -> NDArray[Any]:
    array = np.frombuffer(bytearray(data), dtype)
    return array if rows is None else array.reshape(rows, -1 if rows else 0)


def _telemetry(fields: _Fields) -> Telemetry:
    times = _unpacked(fields["times"], "<i8")
    values = _unpacked(fields["values"], "<f8", len(times))
    return Telemetry(fields["device"], times, values, fields["layout"], tuple(fields["meters"]))


def _frame_fields(frame: Frame) -> _Fields:
    blocks = [{**vars(block), **_packed(block.scans)} for block in frame.blocks]
    return {
        "partition": frame.partition,
        "blocks": blocks,
        "borders": list(map(_packed, frame.borders)),
    }


def _block(fields: _Fields) -> Block:
    times = _unpacked(fields.pop("times"), "<i8")
    values = _unpacked(fields.pop("values"), "<f8", len(times))
    marks = _unpacked(fields.pop("marks"), "u1").reshape(values.shape)
    return Block(scans=Scans(times, values, marks), **fields)


def _border(fields: _Fields) -> Border:
    scans, rounds = (_unpacked(fields[name], "<i8") for name in ("scans", "rounds"))
    offers = _unpacked(fields["offers"], "<f8", len(scans))
    return Border(
        **{**fields, "scans": scans, "rounds": rounds.reshape(len(scans)), "offers": offers}
    )


def _frame(fields: _Fields) -> Frame:
    blocks, borders = map(_block, fields["blocks"]), map(_border, fields["borders"])
    return Frame(fields["partition"], tuple(blocks), tuple(borders))


def _levels_fields(levels: Levels) -> _Fields:
    return {**vars(levels), "reports": [report.to_dict() for report in levels.reports]}


def _levels(fields: _Fields) -> Levels:
    return Levels(**{**fields, "reports": tuple(map(Report.from_dict, fields["reports"]))})


def _window(fields: _Fields) -> Window:
    arrays = {name: _unpacked(fields[name], "<f8") for name in ("mean", "spread", "missing")}
    return Window(**{**fields, **arrays, "meters": tuple(fields["meters"])})


def _estimate(fields: _Fields) -> Estimate:
    times, meters = _unpacked(fields["times"], "<i8"), tuple(fields["meters"])
    amplitude, phase = (_unpacked(fields[n], "<f8", len(times)) for n in ("amplitude", "phase"))
    frequency = _unpacked(fields["frequency"], "<f8").reshape(len(times))
    return Estimate(
        fields["device"], fields["detector"], meters, times, amplitude, phase, frequency
    )


def _trace(fields: _Fields) -> Trace:
    times = _unpacked(fields["times"], "<i8")
    series = (
        _unpacked(fields[name], "<f8").reshape(len(times)) for name in ("measured", "implied")
    )
    return Trace(fields["meter"], fields["unit"], times, *series)


# A record type's schema is the file of its name in lower case.
_CONVERTERS: dict[type, tuple[Callable[[Any], _Fields], Callable[[_Fields], Record]]] = {
    Telemetry: (_packed, _telemetry),
    Mark: (vars, lambda fields: Mark(**fields)),
    Border: (_packed, _border),
    Frame: (_frame_fields, _frame),
    Levels: (_levels_fields, _levels),
    Window: (_packed, _window),
    Estimate: (_packed, _estimate),
    Command: (vars, lambda fields: Command(**fields)),
    Alarm: (asdict, Alarm.from_dict),
    Rejected: (vars, lambda fields: Rejected(**fields)),
    Incident: (vars, lambda fields: Incident(**fields)),
    Progress: (vars, lambda fields: Progress(**fields)),
    Trace: (_packed, _trace),
    Acknowledgement: (vars, lambda fields: Acknowledgement(**fields)),
}


@dataclass(frozen=True)
class _Format:
    kind: type
    schema: Any
    header: bytes


def _read_format(kind: type, path: Path) -> _Format:
    schema = fastavro.parse_schema(json.loads(path.read_text(encoding="utf-8")))
    mark = fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO")
    return _Format(kind, schema, _MAGIC + bytes.fromhex(mark))


@cache
def _format(kind: type) -> _Format:
    return _read_format(kind, bundled("schemas") / f"{kind.__name__.lower()}.avsc")


@cache
def _formats_by_header() -> dict[bytes, _Format]:
    """With each schema that a release has written, and that has changed since."""
    earlier = [
        _read_format(kind, path)
        for kind in _CONVERTERS
        for path in bundled("schemas").glob(f"earlier/{kind.__name__.lower()}-*.avsc")
    ]
    return {form.header: form for form in [*earlier, *map(_format, _CONVERTERS)]}


def encode(record: Record) -> bytes:
    kind: type = type(record)
    form, body = _format(kind), io.BytesIO()
    body.write(form.header)
    fastavro.schemaless_writer(body, form.schema, _CONVERTERS[form.kind][0](record))
    return body.getvalue()


def decode(data: bytes | None, *expected: type) -> Any:
    """A record of one of the `expected` types."""
    if not data:
        raise UndecodableError("the record is empty")
    if len(data) > _MOST_BYTES:
        raise UndecodableError(f"the record has {len(data):,} bytes, and the limit is 1 MiB")
    if not data.startswith(_MAGIC):
        raise UndecodableError("the record is not in Avro's single-object encoding")
    form = _formats_by_header().get(data[:_HEADER_BYTES])
    if form is None:
        raise UndecodableError(f"no known schema has the fingerprint {data[2:_HEADER_BYTES].hex()}")
    name = form.kind.__name__
    if form.kind not in expected:
        raise UndecodableError(f"a {name} record does not belong on this topic")
    body = io.BytesIO(data)
    body.seek(_HEADER_BYTES)
    try:
        current = None if form is _format(form.kind) else _format(form.kind).schema
        fields: Any = fastavro.schemaless_reader(body, form.schema, current)
        return _CONVERTERS[form.kind][1](fields)
    except (ValueError, EOFError, IndexError, OverflowError, MemoryError) as error:
        raise UndecodableError(f"the {name} record is damaged: {str(error)[:120]}") from None
