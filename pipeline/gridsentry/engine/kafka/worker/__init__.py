"""The worker: it joins the group, feeds the stages that it is given, and saves them.

One reading's way from its topic to an alarm (`gridsentry.stages` tells what each stage does):

1. `intake.Intake` reads it from `SITE.telemetry.AREA`, `batches` decodes it, and the task of each
   concentrator that needs it is stepped on it.
2. `Intake` tells the concentrators the broker's time, as often as `pacer.Pacer` allows. A scan that
   is ready is written to `SITE.frames`.
3. `follower.Follower` steps the area stage on that frame, and any report is written to
   `SITE.levels`.
4. The `Follower` of the worker that owns `SITE.levels` steps fusion on the report, and any alarm is
   written to `SITE.alarms`.

`group` says which partitions are this worker's. `runner` makes their tasks, and checkpoints them.
"""
