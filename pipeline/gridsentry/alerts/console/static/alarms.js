// The lists of open and past alarms.

import { byId, html, say, show } from "./dom.js";
import { areasOf, dateAndTime, stateOf, titleOf, toneOf } from "./words.js";

export class AlarmList {
  #alarms = { open: [], past: [], count: 0 };
  #chosen = null;

  constructor(choose) {
    const panel = byId("alarms");
    byId("filter").oninput = () => this.show(this.#alarms, this.#chosen);
    panel.onclick = ({ target }) => {
      const row = target.closest(".alarm");
      if (row) choose(row.dataset.episode);
    };
    panel.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      const next = rows()[rows().indexOf(event.target) + step];
      next?.focus();
      next?.click();
    };
  }

  show(alarms, chosen) {
    [this.#alarms, this.#chosen] = [alarms, chosen];
    const focused = document.activeElement?.dataset.episode;
    const wanted = byId("filter").value.trim().toLowerCase();
    for (const name of ["open", "past"]) {
      const items = alarms[name]
        .filter((alarm) => wordsOf(alarm).includes(wanted))
        .map((alarm) => item(alarm, alarm.episode === chosen));
      const none = html("li", { class: "empty" }, wanted ? "None match." : "None.");
      show(byId(name), ...(items.length ? items : [none]));
    }
    const cut = alarms.count > alarms.open.length ? `first ${alarms.open.length} of ` : "";
    say(byId("open-title"), `Open (${cut}${alarms.count})`);
    say(byId("past-title"), `Past (${alarms.past.length})`);
    // One stop for Tab, and the arrows move within the list.
    const stop = rowOf(chosen) ?? rows()[0];
    if (stop) stop.tabIndex = 0;
    if (focused) rowOf(focused)?.focus({ preventScroll: true });
  }
}

const rows = () => [...document.querySelectorAll(".alarm")];
const rowOf = (episode) => rows().find((row) => row.dataset.episode === episode);

const wordsOf = (alarm) =>
  [titleOf(alarm), stateOf(alarm), areasOf(alarm), dateAndTime(alarm.raised), alarm.summary]
    .concat(alarm.marks.map(([name]) => name))
    .join("\n")
    .toLowerCase();

function item(alarm, isChosen) {
  const line = (tone, ...parts) => html("span", { class: `tag ${tone}` }, ...parts);
  const button = html(
    "button",
    { class: `alarm ${toneOf(alarm)}`, "data-episode": alarm.episode, "aria-current": isChosen, tabindex: -1 },
    line("", html("b", {}, titleOf(alarm)), html("span", {}, stateOf(alarm))),
    html("span", { class: "summary" }, alarm.summary),
    line("dim", html("span", {}, areasOf(alarm)), html("span", {}, dateAndTime(alarm.raised))),
  );
  return html("li", {}, button);
}
