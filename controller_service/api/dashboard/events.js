// The event list, newest first.

import { byId, element, setChildren } from "./dom.js";
import { clock, day } from "./format.js";

const list = byId("events");
const filter = byId("alarms-only");
filter.addEventListener("change", () => list.classList.toggle("alarms-only", filter.checked));

const row = (event) =>
  element(
    "li",
    { className: event.alarm ? "alarm" : "" },
    element("time", {}, `${day(event.time)} ${clock(event.time)}`),
    element("span", {}, `cycle ${event.cycle}`),
    element("span", {}, (event.alarm ? "▲ " : "") + event.message),
  );

let shown = "";

export function showEvents(events) {
  const signature = `${events.length} ${events.at(-1)?.id} ${events.at(-1)?.time}`;
  if (signature === shown) return;
  shown = signature;
  setChildren(list, events.map(row).reverse());
}
