// The devices and the workers.

import { byId, html, say, show } from "./dom.js";
import { counted, percent, timeOfDay } from "./words.js";

function table(headers, rows) {
  const row = ([tone, ...cells]) =>
    html("tr", { class: tone }, ...cells.map((cell) => html("td", { title: cell }, cell)));
  const head = html("tr", {}, ...headers.map((header) => html("th", { scope: "col" }, header)));
  return html("table", {}, head, ...rows.map(row));
}

const deviceRow = ({ name, area, silent, missing }) => [
  "warning",
  name,
  area,
  silent ? "■ silent" : `${percent(missing)} missing`,
];

const workerRow = ({ task, state, worker, scan, missing }) => [
  state === "running" ? "" : "critical",
  task,
  state === "running" ? `✓ ${worker}` : `✕ ${state} ${worker}`,
  Number.isFinite(scan) ? timeOfDay(scan) : "",
  Number.isFinite(missing) ? percent(missing) : "",
];

/** Gives the number of tasks that no worker is running. */
export function showHealth({ devices, workers }) {
  const idle = workers.filter((task) => task.state !== "running");
  const running = workers.filter((task) => task.state === "running");
  const { count, silent, gappy, worst } = devices;
  const summary = idle.length ? `✕ ${counted(idle.length, "task")} not running` : "✓ All tasks running";
  say(byId("health-summary"), summary, idle.length ? "critical" : "dim");
  show(
    byId("devices"),
    html("p", {}, `${counted(count, "device")}: ${silent} silent, ${gappy} with gaps`),
    worst.length && table(["Device", "Area", "State"], worst.map(deviceRow)),
  );
  const rows = [...idle, ...running].map(workerRow);
  show(byId("workers"), table(["Task", "Worker", "Last scan", "Missing"], rows));
  return idle.length;
}
