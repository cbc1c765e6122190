"""Making a report, and reading it back."""

import re
from collections import Counter
from html.parser import HTMLParser

from gridsentry import jobs
from gridsentry.alerts.report.order import Order
from gridsentry.formats.recordings.reading import Tally


class Page(HTMLParser):
    """`text` is what a reader sees, and `paths` has each drawn line as (class, outline)."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.paths, self._words = Counter(), [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.attributes += attrs
        if tag == "path":
            self.paths.append((dict(attrs)["class"], dict(attrs)["d"]))

    def handle_data(self, data):
        self._words.append(data)

    def lines(self, style):
        """Leaves out the legend's samples."""
        return [d for name, d in self.paths if name == style and d != "M1 4H27"]


def points(outline):
    return [(float(x), float(y)) for x, y in re.findall(r"[ML]([\d.]+) ([\d.]+)", outline)]


def reported(site, recording, path, **options):
    order = Order(path, ["export.csv"], Tally())
    alarms = list(jobs.replay_site(site, recording, report=order, **options))
    return alarms, Page(path)
