// Addresses within the page, and what a bed is called.

import { el } from "/static/parts/dom.js";

export function href(view, keys = {}) {
  const given = Object.entries(keys).filter(([, value]) => value !== null && value !== undefined);
  return `#${new URLSearchParams([["view", view], ...given])}`;
}

export const currentPlace = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const bedName = ({ gateway_name: gateway, device_name: device }) =>
  device ? `${gateway} · ${device}` : gateway;

/** A heading between links to the periods before and after; `to(date)` gives their addresses. */
export function stepper(title, { previous, next }, to) {
  const step = (sign, label, date) =>
    date && el("a", { class: "button", "aria-label": label, href: to(date) }, sign);
  return el(
    "div",
    { class: "row" },
    step("‹", "Earlier", previous),
    el("h2", {}, title),
    step("›", "Later", next),
  );
}
