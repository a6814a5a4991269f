// The keyboard. One table both binds the keys and explains them.

import { el, facts } from "/static/parts/dom.js";

const LABEL_KEYS = { n: "normal", s: "supraventricular", v: "ventricular", u: "unknown" };

// [keys as shown, meaning, keys as pressed, what they do]
const table = (session, commands, timeField) => [
  [
    "← →",
    "Beat by beat; with Shift, a strip",
    ["ArrowLeft", "ArrowRight"],
    (n, shift) => (shift ? commands.turnStrip : commands.nextBeat)(n === 1),
  ],
  ["PgUp PgDn", "Turn the page", ["PageUp", "PageDown"], (n) => commands.turnPage(n === 1)],
  ["E", "Next episode; with Shift, back", ["e"], (_, shift) => commands.step(!shift, "episode")],
  ["X", "Next ectopic beat", ["x"], (_, shift) => commands.step(!shift, "ectopic")],
  [
    "K J",
    "Previous and next of the chosen kind or group",
    ["k", "j"],
    (n) => commands.step(n === 1),
  ],
  ["G", "Go to a time", ["g"], () => timeField.focus()],
  ["− +", "Paper speed", ["-", "+", "="], (n) => commands.zoom(n > 0)],
  [
    "N S V U",
    "Label the beat, or all between the calipers",
    Object.keys(LABEL_KEYS),
    (n) => commands.label(Object.values(LABEL_KEYS)[n]),
  ],
  ["A", "Add a beat", ["a"], () => commands.label("normal", true)],
  ["Delete", "Remove the beat", ["Delete", "Backspace"], commands.removeBeat],
  ["C D", "Confirm or dismiss the episode", ["c", "d"], (n) => commands.judge(n === 0)],
  [
    "[ ]",
    "Calipers from here, to here; or drag with Shift",
    ["[", "]"],
    (n) => commands.setLeg(n ? "to" : "from"),
  ],
  [", .", "Move by one sample", [",", "."], (n) => commands.nudge(n === 1)],
  ["Esc", "Put the calipers away", ["Escape"], () => session.measure(null)],
  ["M", "Mark their span as artefact", ["m"], () => commands.markSpan("artefact")],
  ["R", "Put this strip in the report", ["r"], () => commands.chooseStrip()],
  ["Z", "Undo", ["z"], () => commands.undo()],
];

/** Listens for as long as `node` is on the page. Returns the list of keys. */
export function followKeys(node, session, commands, timeField) {
  const keys = table(session, commands, timeField);
  function pressed(event) {
    if (!node.isConnected) return removeEventListener("keydown", pressed);
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    // Some keyboards need AltGr, which counts as Ctrl and Alt, for a bracket.
    const held = (event.ctrlKey || event.metaKey || event.altKey) && !"[]z".includes(key);
    if (held || event.target.matches("input:not([type=checkbox]), textarea, select")) return;
    const [, , bound, act] = keys.find((row) => row[2].includes(key)) ?? [];
    if (!act) return;
    event.preventDefault();
    // A key that is held down must not run on after it is let go.
    if (!event.repeat || !session.busy) act(bound.indexOf(key), event.shiftKey);
  }
  addEventListener("keydown", pressed);
  const listed = facts(keys.map(([shown, meaning]) => [meaning, el("kbd", {}, shown)]));
  return el("details", {}, el("summary", {}, "Keys"), listed);
}
