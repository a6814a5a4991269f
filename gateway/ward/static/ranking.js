// The week's steps, among those who joined a group.

import { get, loading } from "/static/parts/api.js";
import { el, note } from "/static/parts/dom.js";
import { href, stepper } from "/static/parts/places.js";
import { amount, dateText } from "/static/parts/words.js";
import { bedName } from "./names.js";

const row = (tag, cells) =>
  el(
    "tr",
    {},
    cells.map((cell) => el(tag, {}, cell)),
  );

const drawGroup = ({ name, wearers }) =>
  el(
    "section",
    { class: "panel" },
    el("h2", {}, name),
    el(
      "table",
      { class: "ranking" },
      row("th", ["Place", "Wearer", "Steps"]),
      wearers.map((each) => row("td", [amount(each.rank), bedName(each), amount(each.steps)])),
    ),
  );

export function rankingView({ date }) {
  async function load() {
    const week = await get("/api/ranking", { date });
    return [
      stepper(`Week from ${dateText(week.date)}`, week, (to) => href("ranking", { date: to })),
      week.groups.length
        ? el("div", { class: "cards" }, week.groups.map(drawGroup))
        : note("Nobody has joined a group."),
    ];
  }
  return { node: loading(load) };
}
