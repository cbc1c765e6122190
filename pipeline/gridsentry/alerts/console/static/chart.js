// A line chart against time.

import { svg } from "./dom.js";
import { timeOfDay } from "./words.js";

const MARGIN = { left: 50, right: 8, top: 16, bottom: 20 };
const GAP_IN_STEPS = 5;

function roundValues(low, high) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((each) => each * power >= rough) ?? 10);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, at) => Number(((first + at) * step).toPrecision(10)));
}

/** The line breaks where a value is missing, or the times leap. */
function pathOf(times, values, x, y) {
  const steps = times.slice(1).map((time, at) => time - times[at]);
  const longest = GAP_IN_STEPS * [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const move = (value, at) => {
    if (value === null) return "";
    const joined = at && values[at - 1] !== null && steps[at - 1] <= longest;
    return `${joined ? "L" : "M"}${x(times[at]).toFixed(1)} ${y(value).toFixed(1)}${joined ? "" : "h1"}`;
  };
  return values.map(move).join("");
}

/** `lines` has values by class name. `level` and `moment` are each a value and its label. */
export function chart({ width, height, label, times, lines, floor, level, moment }) {
  const values = [...Object.values(lines).flat(), level?.[0], floor].filter(Number.isFinite);
  const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  const pad = Math.max((most - least) * 0.08, Math.abs(most) * 1e-6) || 1;
  const [low, high] = [floor ?? least - pad, most + pad];
  const start = Math.min(times[0], moment?.[0] ?? Infinity);
  const span = times.at(-1) - start || 1;
  const { left, top } = MARGIN;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => left + ((time - start) / span) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const text = (words, x, y, anchor, tone = "") =>
    svg("text", { x, y, "text-anchor": anchor, class: tone }, words);
  const across = (value, tone) => svg("path", { class: tone, d: `M${left} ${y(value)}H${right}` });

  const drawn = svg("svg", { width, height, role: "img", "aria-label": label });
  for (const value of roundValues(low, high)) {
    drawn.append(across(value, "rule"), text(String(value), left - 6, y(value) + 4, "end"));
  }
  ["start", "middle", "end"].forEach((anchor, at) => {
    const time = start + (span * at) / 2;
    drawn.append(text(timeOfDay(time, span < 5e6), x(time), height - 4, anchor));
  });
  for (const [name, line] of Object.entries(lines)) {
    drawn.append(svg("path", { class: name, d: pathOf(times, line, x, y) }));
  }
  if (level) {
    drawn.append(across(level[0], "limit"), text(`╌╌ ${level[1]}`, right, top - 5, "end", "limit"));
  }
  if (moment) {
    const at = x(moment[0]);
    drawn.append(
      svg("path", { class: "limit", d: `M${at} ${top - 2}V${bottom}` }),
      text(moment[1], at, top - 5, at > width / 2 ? "end" : "start", "limit"),
    );
  }
  return drawn;
}
