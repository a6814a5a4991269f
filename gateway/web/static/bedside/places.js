// Each view has an address, such as #history?device=vest&span=week, so Back and bookmarks work.

import { el } from "../parts/dom.js";
import { eventName } from "../parts/words.js";

export function href(view, parameters = {}) {
  const query = new URLSearchParams(
    Object.entries(parameters).filter(([, value]) => value),
  ).toString();
  return query ? `#${view}?${query}` : `#${view}`;
}

export function currentPlace() {
  const [view, query] = location.hash.slice(1).split("?");
  return { ...Object.fromEntries(new URLSearchParams(query)), view };
}

export const apiOf = (device, what) => `/api/devices/${encodeURIComponent(device)}/${what}`;

/** The device that the address names, or the first if it names none. */
export const deviceAt = ({ devices }, place) =>
  place.device ? devices.find((d) => d.id === place.device) : devices[0];

export const nameOf = (status, id) =>
  status.devices.find((device) => device.id === id)?.name ?? (id || status.name);

export const titleOf = (event, status) =>
  `${nameOf(status, event.device)}: ${eventName(event.name)}`;

/** The device's name as a heading, by which another is chosen. */
export function deviceHeading({ devices }, device, { view, ...parameters }) {
  const onchange = (event) =>
    (location.hash = href(view, { ...parameters, device: event.target.value }));
  const options = devices.map(({ id, name }) =>
    el("option", { value: id, selected: id === device.id }, name),
  );
  return el(
    "h1",
    {},
    devices.length > 1 ? el("select", { "aria-label": "Device", onchange }, options) : device.name,
  );
}
