"""What any release has stored must open, whole, in this one."""

import io
import json
import shutil
from pathlib import Path
from zipfile import ZipFile

import avro.io
import avro.schema
import pytest
from avro.compatibility import ReaderWriterCompatibilityChecker, SchemaCompatibilityType

from gridsentry.engine.kafka.state import checkpoints
from gridsentry.engine.kafka.wire import codec
from gridsentry.engine.local import LocalEngine
from gridsentry.errors import GridSentryError
from gridsentry.resources import bundled
from gridsentry.site import fit_file
from gridsentry.site.folder import open_site
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Arrival, Mark, Record, Telemetry

RELEASES = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def stored(release):
    with ZipFile(release / "topics.zip") as topics:
        return {name: topics.read(name) for name in topics.namelist()}


def schemas(folder):
    return {path.stem: avro.schema.parse(path.read_text()) for path in folder.glob("*.avsc")}


def can_read(reader, writer):
    found = ReaderWriterCompatibilityChecker().get_compatibility(reader, writer)
    return found.compatibility == SchemaCompatibilityType.compatible


def plain_fields(schema, data):
    return avro.io.DatumReader(schema).read(avro.io.BinaryDecoder(io.BytesIO(data[10:])))


def test_the_latest_samples_are_of_todays_formats():
    marks = [
        {name: schema.fingerprint() for name, schema in schemas(folder).items()}
        for folder in (RELEASES[-1] / "schemas", bundled("schemas"))
    ]
    assert marks[0] == marks[1], "write new samples with tests/samples/write.py"
    saved = stored(RELEASES[-1])["checkpoints/0/1/0"]
    assert int.from_bytes(saved[:2], "little") == checkpoints.FORMAT
    assert (
        fit_file.unpack((RELEASES[-1] / "site/fit.npz").read_bytes())["format"] == fit_file.FORMAT
    )


@each_release
def test_schemas_stay_compatible_both_ways(release):
    current = schemas(bundled("schemas"))
    for name, old in schemas(release / "schemas").items():
        assert can_read(current[name], old), name
        assert can_read(old, current[name]), name


@each_release
def test_every_record_opens_with_all_its_fields(release):
    current, saved = schemas(bundled("schemas")), stored(release)
    for name, old in schemas(release / "schemas").items():
        record = codec.decode(saved[f"records/{name}"], *Record.__args__)
        again = avro.io.DatumReader(current[name], old).read(
            avro.io.BinaryDecoder(io.BytesIO(codec.encode(record)[10:]))
        )
        assert again == plain_fields(old, saved[f"records/{name}"])


@each_release
def test_a_site_its_fit_and_its_checkpoints_carry_an_episode_on(release):
    plan, saved = Plan(open_site(release / "site")), stored(release)
    engine = LocalEngine(plan)
    for number, stage in enumerate(engine.stages):
        checkpoint = checkpoints.latest_checkpoint(f"checkpoints/{number}", saved)
        assert checkpoint.stage.get("plan", plan.id) == plan.id
        stage.restore(checkpoint.stage)
    later = [
        Arrival(key.rpartition("/")[2], codec.decode(value, Telemetry))
        for key, value in saved.items()
        if key.startswith("telemetry/")
    ]
    found = [record.to_json() for record in engine.run(later) if isinstance(record, Alarm)]
    expected = json.loads((release / "later-alarms.json").read_text())
    assert "cleared" in {alarm["state"] for alarm in expected}
    assert [(a["id"], a["time"]) for a in found] == [(a["id"], a["time"]) for a in expected]


def test_a_record_of_an_earlier_schema_is_read_by_its_fingerprint(tmp_path, monkeypatch):
    folder = shutil.copytree(bundled("schemas"), tmp_path / "schemas")
    earlier = json.loads((folder / "mark.avsc").read_text())
    earlier["fields"].insert(0, {"name": "dropped", "type": "string", "default": ""})
    (folder / "earlier").mkdir(exist_ok=True)
    (folder / "earlier/mark-0.avsc").write_text(json.dumps(earlier))
    schema, body = avro.schema.parse(json.dumps(earlier)), io.BytesIO()
    fields = {"dropped": "text", "time": 5, "end": True}
    avro.io.DatumWriter(schema).write(fields, avro.io.BinaryEncoder(body))
    monkeypatch.setattr(codec, "bundled", lambda _: folder)
    monkeypatch.setattr(codec, "_formats_by_header", codec._formats_by_header.__wrapped__)
    assert codec.decode(b"\xc3\x01" + schema.fingerprint() + body.getvalue(), Mark) == Mark(5, True)


def test_a_checkpoint_of_a_later_format_is_refused_and_not_taken_for_damage(monkeypatch):
    monkeypatch.setattr(checkpoints, "FORMAT", checkpoints.FORMAT + 1)
    saved = checkpoints.Checkpoint(1, {}, {}).to_records("task")
    monkeypatch.undo()
    with pytest.raises(GridSentryError, match="Upgrade"):
        checkpoints.latest_checkpoint("task", saved)
