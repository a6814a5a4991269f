// Asks for the ward's state every two seconds, and passes it to the banners and the view.

import { get } from "/static/parts/api.js";
import { Frame } from "/static/parts/frame.js";
import { useTimeZone } from "/static/parts/words.js";
import { alarmsView, showBanners } from "./alarms.js";
import { bedsView, gatewaysView } from "./beds.js";
import { historyView, stripView } from "./history.js";
import { rankingView } from "./ranking.js";

const POLL_MS = 2000;
const PATIENCE_MS = 8000;

// `ward` is the latest answer, and `failure` says why it is not a current one.
const state = { ward: null, failure: null, locked: false, search: "", refresh };
let asked = 0;

const frame = new Frame({
  views: {
    beds: () => bedsView(state),
    alarms: () => alarmsView(state),
    gateways: () => gatewaysView(state),
    ranking: rankingView,
    history: (place) => historyView(state, place),
    strip: (place) => stripView(state, place),
  },
  tabs: { beds: "Beds", alarms: "Alarms", gateways: "Gateways", ranking: "Steps" },
});

async function ask() {
  try {
    const ward = await get("/api/ward", { search: state.search }, PATIENCE_MS);
    const failure = ward.problem && `The collector is down: ${ward.problem}.`;
    return { ward, failure, locked: false };
  } catch (error) {
    if (error.status !== 401) return { failure: error.message, locked: false };
    return { failure: state.ward && "Sign in again.", locked: true };
  }
}

async function refresh() {
  const turn = ++asked;
  const news = await ask();
  if (turn !== asked) return;
  Object.assign(state, news);
  if (state.ward) useTimeZone(state.ward.timezone);
  showBanners(state, frame);
  if (state.ward && !state.locked) frame.update();
}

const offerSignOut = () =>
  get("/api/session").then(
    (session) => frame.offerSignOut(session.token_required),
    () => null,
  );

async function keepAsking() {
  offerSignOut();
  for (;;) {
    await refresh();
    if (state.locked) await frame.signIn().then(offerSignOut);
    else await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

keepAsking();
