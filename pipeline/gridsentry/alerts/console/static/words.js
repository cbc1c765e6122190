// How things are written. Times come as microseconds, and are shown in UTC, as in the alarms.

export const KINDS = {
  "false-data": { shape: "▲", name: "False data" },
  outage: { shape: "✕", name: "Outage" },
  disturbance: { shape: "◆", name: "Disturbance" },
  "data-quality": { shape: "■", name: "Data quality" },
};

export const kindOf = ({ kind }) => KINDS[kind] ?? { shape: "●", name: kind };
export const toneOf = (alarm) =>
  alarm.cleared !== null ? "dim" : alarm.severity === "critical" ? "critical" : "warning";
export const titleOf = (alarm) => `${kindOf(alarm).shape} ${kindOf(alarm).name}, ${alarm.severity}`;
export const areasOf = ({ areas }) => (areas.length ? `Area ${areas.join(", ")}` : "Site-wide");
export const stateOf = ({ cleared, acknowledged }) =>
  [cleared !== null && "Cleared", acknowledged ? "✓ Acknowledged" : cleared === null && "NEW"]
    .filter(Boolean)
    .join(" · ");

const iso = (time) => new Date(time / 1000).toJSON() ?? "";
export const dateAndTime = (time) => iso(time).slice(0, 19).replace("T", " ");
export const timeOfDay = (time, fine = false) => iso(time).slice(11, fine ? 23 : 19);

export const figure = (value) => String(Number(value.toPrecision(3)));
export const percent = (share) => `${(100 * share).toFixed(1)}%`;
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
