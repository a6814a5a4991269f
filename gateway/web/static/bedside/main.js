// Chooses the view from the address, and passes each status on to it.

import { askForToken, post } from "../parts/api.js";
import { button, fill, note, refill, tabs } from "../parts/dom.js";
import { Sound } from "../parts/sound.js";
import { themeButton } from "../parts/theme.js";
import { useTimeZone } from "../parts/words.js";
import { showBanners } from "./banners.js";
import { episodesView, stripView } from "./episodes.js";
import { historyView } from "./history.js";
import { Link } from "./link.js";
import { liveView } from "./live.js";
import { overviewView } from "./overview.js";
import { currentPlace, href } from "./places.js";

// A view is a function of (link, place) that returns {node, update?}.
const VIEWS = new Map([
  ["overview", overviewView],
  ["live", liveView],
  ["alarms", episodesView],
  ["history", historyView],
  ["strip", stripView],
]);
const TABS = { overview: "Overview", live: "Live", alarms: "Alarms", history: "History" };

const part = (id) => document.getElementById(id);
const main = document.querySelector("main");
const link = new Link();
const sound = new Sound();
let view = null;
let chosenDevice;
let shownDevices;

function open() {
  if (!link.status || link.state === "locked") return;
  const place = currentPlace();
  const name = VIEWS.has(place.view) ? place.view : "overview";
  chosenDevice = place.device ?? chosenDevice;
  const to = (tab) =>
    href(tab, tab === "live" || tab === "history" ? { device: chosenDevice } : {});
  fill(
    part("tabs"),
    tabs(Object.entries(TABS).map(([tab, label]) => [label, to(tab), tab === name])),
  );
  link.watch(null);
  view = VIEWS.get(name)(link, place);
  fill(main, view.node);
  view.update?.();
}

async function signIn() {
  [view, shownDevices, link.status] = [null, null, null];
  fill(part("tabs"));
  await askForToken(main);
  fill(main, note("Connecting…"));
  link.connect();
}

link.onChange = () => {
  const { status } = link;
  if (status) useTimeZone(status.timezone);
  showBanners(link, sound);
  document.body.classList.toggle("offline", !link.live && link.state !== "locked");
  if (link.state === "locked") return signIn();
  if (!status) return;
  refill(part("name"), status.name, (name) => name);
  refill(
    part("account"),
    link.tokenRequired,
    (required) =>
      required && button("Sign out", () => post("/api/logout").finally(() => location.reload())),
  );
  const devices = JSON.stringify(status.devices.map(({ id, name }) => [id, name]));
  if (devices === shownDevices) return view.update?.();
  shownDevices = devices;
  open();
};

/** A sleeping screen shows no alarm. Browsers grant this only over TLS or on loopback. */
const stayAwake = () => navigator.wakeLock?.request("screen").catch(() => null);

addEventListener("hashchange", () => {
  open();
  scrollTo(0, 0);
});
document.addEventListener("visibilitychange", stayAwake);
fill(part("switches"), sound.button, themeButton());
fill(main, note("Connecting…"));
stayAwake();
link.connect();
