// Each area's level, and their sum against the threshold.

import { chart } from "./chart.js";
import { byId, html, show } from "./dom.js";

const MANY_AREAS = 8;

export function showLevels(detectors, site) {
  const panel = byId("detectors");
  const size = { width: (panel.clientWidth - 42) * 0.6, height: Math.max(innerHeight * 0.28 - 110, 120) };
  const none = html("p", { class: "empty" }, "No levels: no residual detector has reported.");
  show(panel, ...(detectors.length ? detectors.map((each) => detector(each, site, size)) : [none]));
}

function detector({ detector, threshold, sum, areas, start, end, sums }, site, size) {
  const levels = new Map(areas);
  const names = site.scoring;
  const over = sum >= threshold;
  const amount = `${names.every((name) => levels.has(name)) ? "" : "at least "}${sum.toFixed(1)}`;
  const words = `${over ? "▲ " : ""}Sum ${amount}, ${over ? "over" : "under"} the threshold of ${threshold.toFixed(1)}`;
  return html(
    "div",
    { class: "detector" },
    html("p", {}, html("b", { class: over ? "critical" : "" }, words), html("span", { class: "dim" }, ` · ${detector}`)),
    chart({
      ...size,
      label: words,
      times: sums.map((_, at) => start + ((end - start) * (at + 1)) / sums.length),
      lines: { sum: sums },
      floor: 0,
      level: [threshold, "threshold"],
    }),
    html(
      "div",
      { class: `gauges ${names.length > MANY_AREAS ? "many" : ""}` },
      ...names.map((name) => gauge(name, levels.get(name), threshold, names.length > MANY_AREAS)),
    ),
  );
}

/** The tick in the middle is the threshold. */
function gauge(area, level, threshold, brief) {
  const fill = html("div");
  fill.style.width = `${Math.min(((level ?? 0) / threshold) * 50, 100)}%`;
  const over = level >= threshold;
  const name = area ? `${brief ? "" : "Area "}${area}` : "Site-wide";
  const value = level === undefined ? "?" : `${over ? "▲ " : ""}${level.toFixed(1)}`;
  return html(
    "div",
    { class: over ? "critical" : "dim" },
    html("div", { class: "tag" }, html("span", {}, name), html("b", {}, value)),
    html("div", { class: "gauge" }, fill),
  );
}
