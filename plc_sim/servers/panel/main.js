// Polls the simulated PLC, and carries out the panel's three commands.

import { change, read } from "./api.js";
import { chosenAttack, hasAttacks, showAttacks } from "./attacks.js";
import { byId, setText } from "./dom.js";
import { clearError, programText, showError, showRunning } from "./editor.js";

const POLL_MS = 1000;

function showStatus({ program, fault, attacker_problem: stuck }) {
  setText("running", program);
  byId("running").classList.toggle("foreign", program !== "honest");
  const faults = [
    fault && `The watchdog stopped the program, and the outputs are held: ${fault}.`,
    stuck && `The attacker is stuck: ${stuck}.`,
  ];
  setText("fault", faults.filter(Boolean).join(" "));
}

function showStale(stale) {
  document.body.classList.toggle("stale", stale);
  setText("stale", stale ? "Stale: no answer from the PLC." : "");
}

function showResult(text, refused = false) {
  setText("result", text);
  byId("result").classList.toggle("problem", refused);
}

async function command(done, ...request) {
  clearError();
  showResult("Sending…");
  try {
    showStatus(await change(...request));
    showResult(done);
  } catch (error) {
    const inEditor = error.line && request[0] === "PUT";
    showResult(inEditor ? "Refused; the running program stays." : error.message, true);
    if (inEditor) showError(error);
  }
}

byId("restore").addEventListener("click", () => command("Restored the honest program.", "DELETE", "/program"));

byId("launch").addEventListener("submit", (event) => {
  event.preventDefault();
  const { name, launch } = chosenAttack();
  if (name) command(`Injected ${name}.`, "POST", `/attacks/${encodeURIComponent(name)}`, JSON.stringify(launch));
});

byId("upload").addEventListener("submit", (event) => {
  event.preventDefault();
  command("Injected the program.", "PUT", "/program", programText(), "text/plain; charset=utf-8");
});

if (parent !== window) {
  document.body.classList.add("framed");
  new ResizeObserver(() => parent.postMessage({ height: document.body.offsetHeight + 2 }, "*")).observe(document.body);
}

async function pollForever() {
  for (;;) {
    if (document.hidden) {
      showStale(true);
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
    try {
      if (!hasAttacks()) showAttacks(await (await read("/attacks")).json());
      showStatus(await (await read("/status")).json());
      showRunning(await (await read("/program")).text());
      showStale(false);
    } catch (error) {
      console.warn(error);
      showStale(true);
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

pollForever();
