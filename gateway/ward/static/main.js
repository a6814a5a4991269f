// Asks for the ward's state every two seconds, and passes it to the view that the address names.

import { askForToken, get, post } from "/static/parts/api.js";
import { button, fill, note, refill, tabs } from "/static/parts/dom.js";
import { Sound } from "/static/parts/sound.js";
import { themeButton } from "/static/parts/theme.js";
import { useTimeZone } from "/static/parts/words.js";
import { alarmsView, showBanners } from "./alarms.js";
import { bedsView, gatewaysView } from "./beds.js";
import { historyView, stripView } from "./history.js";
import { currentPlace, href } from "./places.js";
import { rankingView } from "./ranking.js";

const POLL_MS = 2000;
const PATIENCE_MS = 8000;
const TABS = { beds: "Beds", alarms: "Alarms", gateways: "Gateways", ranking: "Steps" };
// A view is a function of (state, place) that returns {node, update?}.
const VIEWS = new Map([
  ["beds", bedsView],
  ["alarms", alarmsView],
  ["gateways", gatewaysView],
  ["ranking", rankingView],
  ["history", historyView],
  ["strip", stripView],
]);

const part = (id) => document.getElementById(id);
const main = document.querySelector("main");
const sound = new Sound();
// `ward` is the latest answer, and `failure` says why it is not a current one.
const state = { ward: null, failure: null, search: "", muted: false, refresh };
let view = null;
let asked = 0;

function open() {
  if (!state.ward) return;
  const place = currentPlace();
  const name = VIEWS.has(place.view) ? place.view : "beds";
  fill(
    part("tabs"),
    tabs(Object.entries(TABS).map(([tab, label]) => [label, href(tab), tab === name])),
  );
  view = VIEWS.get(name)(state, place);
  fill(main, view.node);
  view.update?.();
}

/** Resolves to false if the token is wanted. */
async function refresh() {
  const turn = ++asked;
  try {
    const ward = await get("/api/ward", { search: state.search }, PATIENCE_MS);
    if (turn !== asked) return true;
    Object.assign(state, {
      ward,
      failure: ward.problem && `The collector is down: ${ward.problem}.`,
    });
    useTimeZone(ward.timezone);
    refill(part("name"), ward.name, (name) => name);
  } catch (error) {
    if (error.status === 401) return false;
    state.failure = error.message;
  }
  showBanners(part("banners"), state, sound);
  document.body.classList.toggle("offline", Boolean(state.failure));
  if (view) view.update?.();
  else open();
  return true;
}

async function offerSignOut() {
  const session = await get("/api/session").catch(() => null);
  const signOut = () => post("/api/logout").finally(() => location.reload());
  fill(part("account"), session?.token_required && button("Sign out", signOut));
}

async function keepAsking() {
  offerSignOut();
  for (;;) {
    if (await refresh()) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      continue;
    }
    sound.play(state.ward && "lost");
    [view, state.ward] = [null, null];
    fill(part("tabs"));
    refill(part("banners"), null, () => null);
    await askForToken(main);
    offerSignOut();
  }
}

addEventListener("hashchange", () => {
  open();
  scrollTo(0, 0);
});
fill(part("switches"), sound.button, themeButton());
fill(main, note("Connecting…"));
keepAsking();
