// Open alarms: the banners above every view, their sound, and their list.

import { post } from "/static/parts/api.js";
import { button, el, fill, note, refill } from "/static/parts/dom.js";
import { duration, eventName, iso, moment } from "/static/parts/words.js";
import { bedName, href } from "./places.js";

const MOST_BANNERS = 2;
const LEAD_IN_MS = 5000;

const banner = (tone, title, text, ...controls) =>
  el(
    "div",
    { class: `banner ${tone}` },
    el("p", {}, el("strong", {}, title), text),
    el("div", { class: "row" }, controls),
  );

const titleOf = (alarm) => `${bedName(alarm)}: ${eventName(alarm.name)}`;

function courseOf({ onset, end, lapsed, clock_synchronised: synchronised }) {
  const began = `${moment(onset)}${synchronised ? "" : " (by an unsynchronised clock)"}`;
  if (end) return `${began} · lasted ${duration((Date.parse(end) - Date.parse(onset)) / 1000)}`;
  return `${began} · ${lapsed ? "its end was never reported" : "no end yet"}`;
}

function action(state, label, path, body) {
  const node = button(label, () =>
    post(path, body).then(state.refresh, () => fill(node, "Failed: try again")),
  );
  return node;
}

const acknowledge = (state, { gateway, id }) =>
  action(state, "Acknowledge", "/api/alarms/acknowledge", { gateway, id });

export function showBanners(node, state, sound) {
  const { ward, failure } = state;
  const waiting = (ward?.alarms ?? []).filter((alarm) => !alarm.acknowledged);
  const silent = failure ? 0 : ward.counts.silent;
  if (!failure) state.muted = false;
  const mute = () => {
    state.muted = true;
    sound.play(null);
  };
  const more =
    waiting.length > MOST_BANNERS &&
    el("a", { href: href("alarms") }, "More alarms to acknowledge");
  const unheard =
    silent > 0 &&
    el("a", { href: href("gateways") }, `${silent} silent gateway${silent > 1 ? "s" : ""}`);
  refill(node, [failure, waiting, silent], () => [
    failure && banner("lost", "Nothing here is live", failure, button("Mute", mute)),
    waiting
      .slice(0, MOST_BANNERS)
      .map((alarm) =>
        banner(
          alarm.priority,
          titleOf(alarm),
          `${moment(alarm.onset)}${alarm.end ? "; it is over" : ""}`,
          acknowledge(state, alarm),
        ),
      ),
    (more || unheard) && el("div", { class: "banner" }, more, unheard),
  ]);
  const tones = ["critical", "warning"].filter((tone) =>
    waiting.some((alarm) => alarm.priority === tone),
  );
  sound.play(state.muted ? null : (tones[0] ?? (failure && "lost")));
  const mark = failure ? "Not live · " : waiting.length ? `Alarm (${waiting.length}) · ` : "";
  document.title = mark + (ward?.name ?? "heartgate ward");
}

/** With `state`, those that wait can be acknowledged. */
export function drawAlarms(alarms, state) {
  const item = (alarm) => {
    const { gateway, device, onset, acknowledged } = alarm;
    const tone = (!acknowledged || !alarm.end) && alarm.priority;
    const text = [
      el("strong", { class: tone }, titleOf(alarm)),
      note(`${courseOf(alarm)}${acknowledged ? " · acknowledged" : ""}. ${alarm.detail}`),
    ];
    const target = href("strip", {
      gateway,
      device,
      at: iso(Date.parse(onset) - LEAD_IN_MS),
      onset,
    });
    return el(
      "li",
      {},
      el(device ? "a" : "div", { href: device && target }, text),
      state && !acknowledged && acknowledge(state, alarm),
    );
  };
  return el("ul", { class: "list actions" }, alarms.map(item));
}

export function alarmsView(state) {
  const node = el("section", { class: "panel" });
  const draw = ([alarms, total]) => [
    el(
      "div",
      { class: "row apart" },
      el("h1", {}, "Open alarms"),
      alarms.some((alarm) => alarm.end) &&
        action(state, "Acknowledge all that are over", "/api/alarms/acknowledge-ended", {}),
    ),
    alarms.length ? drawAlarms(alarms, state) : note("None."),
    total > alarms.length && note(`These are the most urgent ${alarms.length} of ${total}.`),
  ];
  return { node, update: () => refill(node, [state.ward.alarms, state.ward.counts.alarms], draw) };
}
