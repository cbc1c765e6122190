"""The stages: pure folds over records, with no clock, no I/O and no randomness.

A reading becomes an alarm in three steps. The records named here are in `records`.

1. A device's `Telemetry` reaches `concentrator.stage.Concentrator`, which validates it and lines it
   up with the other readings of its scan. When the scan is complete, or has waited long enough, it
   leaves in a `Frame`.
2. `area.stage.AreaStage` runs the detectors on the frame's scans. A detector's *level* measures its
   evidence that something is wrong. When a level steps, a report of it leaves in `Levels`.
3. `fusion.stage.Fusion` sums the levels over the areas. When the sum reaches the threshold, it
   raises an `alarm.Alarm`, which it later updates and clears.

A *lane* is one stream's scans on one partition, and a lane's *watermark* is the event time up to
which all its scans have been passed on. `engine.local` runs the stages in one process, and
`engine.kafka.worker` runs them with a topic between each and the next.
"""
