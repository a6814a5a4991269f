// Everything that a reviewer can do, for the buttons and the keys alike.

import { LABELS, episodeTitle } from "./drawing.js";
import { zoom } from "./gestures.js";

const STRIP_S = 7; // a row of the report
const LONGEST_STRIP_S = 28;
const LONGEST_GROUPED_S = 2 * 86_400; // the server's limit

/** The period whose beats are grouped: all of it, or of a long one the day under the cursor. */
export function groupedPeriod({ period, at }) {
  if (period.end - period.start <= LONGEST_GROUPED_S) return period;
  const start =
    period.start + Math.floor((Math.min(at, period.end - 1) - period.start) / 86_400) * 86_400;
  return { start, end: Math.min(period.end, start + 86_400) };
}

export function episodeQuery({ period, filter: { name, priority, everywhen } }) {
  return { ...(everywhen ? {} : period), name, priority };
}

export function commandsFor(session, strip) {
  /** A step that needs the beats on show, after the steps before it. */
  const withBeats = (job) => async () => {
    await strip.ready();
    return job();
  };
  const refuse = (why) => session.say(why, "problem");

  async function step(forward, sought) {
    const here = { at: session.at, forward };
    const none = () => refuse(`There is no ${forward ? "later" : "earlier"} one.`);
    if (sought === "episode") {
      const query = { ...episodeQuery(session), ...here, after: session.episode?.id };
      const { episode, skip } = await session.ask("next-episode", query);
      if (!episode) return none();
      session.visit(episode.start, episode, episode.end ?? Infinity);
      session.tell("stepped", skip);
    } else {
      const { at } = await (sought.shape === undefined
        ? session.ask("next-beat", { ...session.period, ...here, sought })
        : session.ask("next-member", { ...sought, ...here }));
      if (at === null) return none();
      if (session.span) session.measure(null);
      session.goTo(at);
    }
    session.say("");
  }

  const turn = (seconds) => session.inTurn(() => session.goTo(session.at + seconds));

  return {
    step: (forward, sought) => session.inTurn(() => step(forward, sought ?? session.sought)),
    turnPage: (forward) => turn((forward ? 1 : -1) * session.settings.pageS),
    turnStrip: (forward) => turn((forward ? 0.9 : -0.9) * strip.lengthS),
    zoom: (closer) => zoom(session, closer),

    nextBeat: (forward) =>
      session.inTurn(
        withBeats(() => {
          const further = session.at + (forward ? 0.5 : -0.5) * strip.lengthS;
          session.goTo(strip.beatBeside(session.at, forward)?.at ?? further, { centre: false });
        }),
      ),

    /** Of the beats between the calipers, or of the chosen one. With `adding`, it makes a beat. */
    label(label, adding = false) {
      let until;
      const body = () => {
        if (adding) return { action: "add_beat", at: strip.peakNear(session.at), label };
        until = session.span?.end;
        if (session.span) return { action: "relabel", at: session.span.start, until, label };
        if (!session.beat) return refuse("Choose a beat first.");
        return { action: "relabel", at: session.beat.at, label };
      };
      const done = () => {
        if (adding) return "Beat added.";
        if (until !== undefined) session.measure(null);
        const which = until === undefined ? "Beat" : "Beats between the calipers";
        return `${which} labelled ${LABELS[label][1].toLowerCase()}.`;
      };
      session.correct("beat", withBeats(body), done);
    },

    removeBeat() {
      const body = () =>
        session.beat
          ? { action: "remove_beat", at: session.beat.at }
          : refuse("Choose a beat first.");
      session.correct("beat", withBeats(body), "Beat removed.");
    },

    judge(confirmed, chosen) {
      let episode;
      const body = () => {
        episode = chosen ?? session.episode ?? session.under;
        if (!episode) return refuse("Choose an episode first.");
        return { id: episode.id, start: episode.start, confirmed };
      };
      const done = () => `${confirmed ? "Confirmed" : "Dismissed"}: ${episodeTitle(episode.name)}.`;
      session.correct("episode", withBeats(body), done);
    },

    markSpan(action, text = "") {
      const done = () => {
        session.measure(null);
        return text ? `Added: ${episodeTitle(text)}.` : "Marked as artefact.";
      };
      const body = () =>
        session.span ? { action, text, ...session.span } : refuse("Set the calipers on it first.");
      session.correct("span", body, done);
    },

    /** What the calipers hold, or else a row around the cursor. */
    chooseStrip(caption = "") {
      const body = () => {
        const wide = session.span && session.span.end - session.span.start >= 3;
        const start = wide ? session.span.start : session.clamp(session.at - 2.5);
        const end = wide ? Math.min(session.span.end, start + LONGEST_STRIP_S) : start + STRIP_S;
        const episode = session.episode ?? session.under;
        const text = caption || (episode ? episodeTitle(episode.name) : "");
        return { action: "strip", text: text.slice(0, 100), start, end };
      };
      session.correct("span", withBeats(body), "Strip added to the report.");
    },

    undo(entry) {
      const body = async () => {
        entry ??= (await session.ask("log", session.period)).latest;
        return entry ? { id: entry.id } : refuse("There is nothing to undo.");
      };
      session.correct("undo", body, () => `Undone: ${entry.words}.`);
    },

    toggleCalipers() {
      session.measuring = !session.measuring;
      session.measure(null);
    },

    /** Puts the first or the second leg on the cursor, so that a span can be of any length. */
    setLeg: (leg) =>
      session.inTurn(() => {
        const { at, calipers } = session;
        session.measure({ from: at, to: at, ...calipers, [leg]: at });
      }),

    /** By one sample: the leg that was set last, or else the cursor. */
    nudge: (forward) =>
      session.inTurn(() => {
        const moved = (time) => strip.onSample(time + (forward ? 1 : -1) * strip.sampleS);
        const { at, calipers } = session;
        if (calipers) session.measure({ ...calipers, to: moved(calipers.to) });
        else session.goTo(moved(at), { centre: false });
      }),
  };
}
