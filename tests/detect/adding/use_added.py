"""Makes, fits and runs a site with the added detectors, and prints what happened as JSON."""

import json
import sys
from pathlib import Path

from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.simulate.grid.run import simulate
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.site.fit_file import write_fit
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.folder import FIT_FILE, create_site, open_site
from gridsentry.site.plan import Plan
from gridsentry.site.run_warnings import run_warnings
from gridsentry.stages.alarm import Alarm
from gridsentry.state import pack, unpack
from gridsentry.times import MINUTE

ADDED = ["energy", "swing", "overvoltage"]
ATTACKS = [
    {"kind": "stealthy", "start": "20min", "duration": "20min", "buses": [11], "mw": 40},
    {"kind": "offset", "start": "1h", "duration": "20min", "meters": ["V 4"], "sigmas": 40},
]


def alarms(plan, recording, restarting):
    engine, found = LocalEngine(plan, replay=True), []
    for batch, _ in Feed(plan.site, recording).replay(15):
        found += [record for record in engine.run(batch) if isinstance(record, Alarm)]
        if restarting:
            saved = [pack(stage.snapshot()) for stage in engine.stages]
            engine = LocalEngine(plan, replay=True)
            for stage, state in zip(engine.stages, saved, strict=True):
                stage.restore(unpack(state))
    return [(a.detector, a.state, round((a.time - recording.start) / MINUTE)) for a in found]


folder = Path(sys.argv[-1])
site = create_site("case14", folder, areas=1, name="added")
scenario = {"case": "case14", "history": "4h", "duration": "2h", "rtu": {"interval": "60s"}}
simulation = simulate(Scenario.model_validate(scenario | {"attack": ATTACKS}))
assert simulation.site.ids == site.ids
write_fit(folder / FIT_FILE, fit_history(site, simulation.history).fit)
plan = Plan(open_site(folder).with_detectors(ADDED))
outcome = {
    "defaults": site.settings.detectors,
    "unfitted": [text for text in run_warnings(Plan(site)) if "swing" in text],
    "alarms": alarms(plan, simulation.attacked, restarting=False),
    "restarted": alarms(plan, simulation.attacked, restarting=True),
}
print(json.dumps(outcome))
