// The mode, the links and checks, and whether any of it is fresh.

import { byId, element, setChildren, setText } from "./dom.js";

const LINK_NAMES = { plant: "Plant", plc: "PLC" };
const CHECK_NAMES = { deviation: "Check of the reported v", motion: "Check for false reports" };
let latest = null;

function figures(status) {
  const damage = status.damage_remaining;
  return [
    status.compromised && ["Defence", status.standing === "probation" ? "withdrawn on probation" : status.settled ? "settled" : "not settled"],
    status.suspect && ["PLC", "suspect"],
    status.false_reporting && ["Reports", "false"],
    status.response && ["Response", status.response],
    damage !== null && ["Damage remaining", `${(100 * damage).toFixed(1)}%`],
    ["Cycle", String(status.cycle)],
    ["Skipped cycles", String(status.overruns)],
  ].filter(Boolean);
}

function showLinks(status, stale) {
  const { problem, dropped } = status.history;
  const rows = Object.entries(status.links).map(([key, link]) => [
    `${LINK_NAMES[key] ?? key} · ${link.name}`,
    link.up ? "up" : `down: ${link.problem}`,
    !link.up,
  ]);
  for (const [key, check] of Object.entries(status.checks)) {
    rows.push([CHECK_NAMES[key] ?? key, check.on ? "on" : `off: ${check.why_off}`, !check.on && "off"]);
  }
  for (const law of status.plc_law) rows.push([`Law of ${law.output}`, law.change ?? law.words, !law.kind && "off"]);
  rows.push(["History", (problem ?? "recording") + (dropped ? `, ${dropped} rows dropped` : ""), Boolean(problem)]);
  const row = ([name, state, bad]) =>
    element("li", { className: bad === "off" ? "off" : bad ? "problem" : "" }, element("span", {}, name), element("span", {}, stale ? "unknown" : state));
  setChildren(byId("links"), rows.map(row));
}

/** `cause` says why the values are not live; null where they are. */
export function showFreshness(cause) {
  document.body.classList.toggle("stale", cause !== null);
  byId("stale").hidden = cause === null;
  setText(byId("stale"), cause === null ? "" : `Stale: ${cause}`);
  setText(byId("freshness"), cause === null ? "Live" : "Not live");
  document.title = `${cause === null ? latest.mode : "stale"} · Controller`;
  if (latest) showLinks(latest, cause !== null);
}

export function showOverview(status) {
  latest = status;
  const urgent = status.alarms.some((alarm) => alarm.active && ["trip", "plant_data", "plc_data"].includes(alarm.id));
  byId("overview").classList.toggle("alarm", urgent);
  byId("overview").classList.toggle("warning", !urgent && (status.compromised || status.operator_mode !== null));
  const { progress, samples, last_rejection: rejection } = status.learning;
  byId("learning").hidden = progress === null;
  byId("learning").querySelector("progress").value = progress ?? 0;
  const waiting = rejection ? `more are needed: ${rejection}` : "checking the first gain";
  setText(byId("learning").querySelector("span"), `${samples} samples; ${progress < 1 ? `${Math.floor(100 * progress)}%` : waiting}`);
  setText(byId("mode"), status.mode);
  setText(byId("explanation"), status.explanation);
  const tried = new Set(status.tried.map(({ response, failure }) => `Tried ${response}: ${failure}.`));
  setChildren(byId("tried"), [...tried].map((line) => element("li", {}, line)));
  setText(byId("remedy"), status.remedy ?? "");
  const figure = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  setChildren(byId("figures"), figures(status).map(figure));
}
