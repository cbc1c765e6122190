"""The area stage on Quix Streams, with its state saved once a second, as ours is."""

import pickle
import sys
import time
from pathlib import Path

from quixstreams import Application, State

from gridsentry.engine.kafka.wire.codec import decode, encode
from gridsentry.engine.local import warm_up
from gridsentry.site.plan import Plan
from gridsentry.stages.area.stage import AreaStage
from gridsentry.stages.records import Frame, Levels
from gridsentry.state import pack

job = Path(sys.argv[1])
site, address, topics = pickle.loads(job.read_bytes())
plan = Plan(site)
warm_up(plan)
stages = {partition: AreaStage(plan, partition) for partition in plan.partitions}
saved_at = dict.fromkeys(stages, 0.0)


def step(value: bytes, state: State) -> list[tuple[bool, bytes]]:
    frame = decode(value, Frame)
    written = stages[frame.partition].step(frame)
    if time.monotonic() > saved_at[frame.partition] + 1:
        state.set_bytes("stage", pack(stages[frame.partition].snapshot()))
        saved_at[frame.partition] = time.monotonic()
    return [(isinstance(record, Levels), encode(record)) for record in written]


app = Application(
    address,
    consumer_group=topics.name("workers"),
    auto_offset_reset="earliest",
    commit_interval=1.0,
    state_dir=job.parent / "state",
    loglevel="ERROR",
)
raw = {"value_deserializer": "bytes", "value_serializer": "bytes"}
frames, levels, windows = (
    app.topic(topics.name(k), **raw) for k in ("frames", "levels", "windows")
)
output = app.dataframe(frames).apply(step, stateful=True, expand=True)
output.filter(lambda each: each[0]).apply(lambda each: each[1]).to_topic(levels)
output.filter(lambda each: not each[0]).apply(lambda each: each[1]).to_topic(windows)
app.run()
