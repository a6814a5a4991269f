// The buttons around the strip. None comes or goes, so that each stays under the finger.

import { button, el, fill, refill } from "/static/parts/dom.js";
import { amount, duration } from "/static/parts/words.js";
import { LABELS, choice, episodeTitle } from "./drawing.js";
import { SPEEDS } from "./gestures.js";

const SOUGHT = [
  ["episode", "Episode"],
  ["ectopic", "Ectopic beat"],
  ["ventricular", "V beat"],
  ["supraventricular", "S beat"],
  ["unknown", "Unclassified"],
  ["run", "V or S run"],
  ["long", "RR over 2 s"],
  ["min_bpm", "Lowest rate"],
  ["max_bpm", "Highest rate"],
];

const group = (label, ...children) =>
  el("div", { class: "group", role: "group", "aria-label": label }, children);

export const named = (sign, label, onclick) =>
  button(sign, onclick, { "aria-label": label, title: label });

export function timeField(session) {
  const input = el("input", { "aria-label": "Go to a time", title: "Go to a time", class: "time" });
  const show = () => (input.value = session.clock(session.at));
  input.addEventListener("focus", () => input.select());
  input.addEventListener("blur", show);
  input.addEventListener("keydown", ({ key }) => {
    const text = input.value;
    if (key === "Enter" || key === "Escape") input.blur();
    if (key !== "Enter") return;
    session.inTurn(async () => {
      session.visit((await session.ask("place", { text, ...session.period })).at);
    });
  });
  session.on("moved", () => document.activeElement !== input && show());
  show();
  return input;
}

export function navigation(session, commands, time) {
  const sought = el("span");
  function showSought() {
    const ofGroup = session.sought.shape !== undefined;
    const options = ofGroup ? [[session.sought, "In the group"], ...SOUGHT] : SOUGHT;
    fill(
      sought,
      choice("Step to", options, session.sought, (kind) => (session.sought = kind)),
    );
  }
  session.on("sought", showSought);
  showSought();
  return el(
    "div",
    { class: "row" },
    group(
      "Page",
      named("«", "Previous page", () => commands.turnPage(false)),
      time,
      named("»", "Next page", () => commands.turnPage(true)),
    ),
    group(
      "Step",
      named("‹", "Previous", () => commands.step(false)),
      sought,
      named("›", "Next", () => commands.step(true)),
    ),
  );
}

export function scales(session) {
  const node = el("div", { class: "row" });
  const setting = (label, key, values, text) =>
    choice(
      label,
      values.map((v) => [v, text(v)]),
      session.settings[key],
      (v) => session.set({ [key]: v }),
    );
  function chooseLead(lead) {
    session.lead = lead;
    session.tell("settings");
  }
  const draw = ([leads]) => [
    setting("Page length", "pageS", [60, 150, 300, 600], (s) => `${s / 60} min`),
    leads.length > 1 &&
      choice(
        "Lead on the page",
        leads.map((name, n) => [n, name]),
        session.lead,
        chooseLead,
      ),
    setting("Paper speed", "mmPerS", SPEEDS, (mm) => `${mm} mm/s`),
    setting("Gain", "mmPerMv", [2.5, 5, 10, 20, 40], (mm) => `${mm} mm/mV`),
    setting("Filter", "filtered", [true, false], (on) => (on ? "Filtered" : "Unfiltered")),
  ];
  let leads = [];
  function show() {
    if (session.page?.leads.length) leads = session.page.leads;
    refill(node, [leads, session.settings.mmPerS], draw);
  }
  session.on("paged settings", show);
  show();
  return node;
}

export function corrections(session, commands, strip) {
  const labels = Object.entries(LABELS).map(([label, [letter, name]]) =>
    named(letter, `Label the beat ${name.toLowerCase()}`, () => commands.label(label)),
  );
  const add = button("Add beat", () => commands.label("normal", true));
  const remove = named("Remove", "Remove the beat", commands.removeBeat);
  const confirm = named("Confirm", "Confirm the episode", () => commands.judge(true));
  const dismiss = named("Dismiss", "Dismiss the episode", () => commands.judge(false));
  const calipers = button("Calipers", commands.toggleCalipers);
  const artefact = button("Artefact", () => commands.markSpan("artefact"));
  const kinds = [[null, "Add episode"], ...session.opened.kinds.map((k) => [k, episodeTitle(k)])];
  const adding = choice("Add an episode", kinds, null, (name) => {
    if (name) commands.markSpan("add_episode", name);
    adding.selectedIndex = 0;
  });
  const reading = el("output", { class: "reading", "aria-label": "Reading" });

  function show() {
    const { beat, span } = session;
    const episode = session.episode ?? session.under;
    labels.forEach((node, n) => {
      node.disabled = !beat && !span;
      node.setAttribute("aria-pressed", beat?.label === Object.keys(LABELS)[n]);
    });
    [add.disabled, remove.disabled] = [Boolean(beat), !beat];
    confirm.disabled = dismiss.disabled = !episode;
    artefact.disabled = adding.disabled = !span;
    calipers.setAttribute("aria-pressed", session.measuring);
    fill(reading, span ? measured(span, strip) : chosen(beat, episode));
  }
  session.on("chosen measured", show);
  show();
  const buttons = el(
    "div",
    { class: "row" },
    group("Beat", labels, add, remove),
    group("Episode", confirm, dismiss),
    group(
      "Span",
      calipers,
      named("[", "Calipers from here", () => commands.setLeg("from")),
      named("]", "Calipers to here", () => commands.setLeg("to")),
      artefact,
      adding,
    ),
    named("To report", "Put this strip in the report", () => commands.chooseStrip()),
    button("Undo", () => commands.undo(), { class: "last" }),
  );
  return { buttons, reading };
}

function measured(span, strip) {
  const seconds = span.end - span.start;
  if (seconds >= 10) return `Calipers: ${duration(seconds)}`;
  const rate = seconds >= 0.15 && amount(60 / seconds, "bpm");
  const parts = [amount(1000 * seconds, "ms", 1), rate, strip.riseOver(span)];
  return `Calipers: ${parts.filter(Boolean).join(" · ")}`;
}

function chosen(beat, episode) {
  const interval = beat?.rr_ms ? `, ${amount(beat.rr_ms, "ms")} after the last` : "";
  const length = episode?.end ? `, ${duration(episode.end - episode.start)}` : "";
  return [
    beat && `${LABELS[beat.label][1]} beat${interval}`,
    episode && episodeTitle(episode.name) + length,
  ]
    .filter(Boolean)
    .join(" · ");
}
