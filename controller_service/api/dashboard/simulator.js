// The frame for the simulator's own panel. All that crosses it is the panel's height.

import { byId, element } from "./dom.js";

const card = byId("simulator");
let [frame, shownUrl] = [null, null];

addEventListener("message", ({ source, data }) => {
  if (frame && source === frame.contentWindow && Number.isFinite(data?.height)) {
    frame.style.height = `${Math.min(Math.max(data.height, 100), 2000)}px`;
  }
});

export function showSimulator(url) {
  if (url === shownUrl) return;
  shownUrl = url;
  frame?.remove();
  card.hidden = !url;
  if (!url) return;
  card.querySelector("a").href = url;
  frame = element("iframe", { title: "Simulated PLC", sandbox: "allow-scripts allow-same-origin allow-forms", src: url });
  card.append(frame);
}
