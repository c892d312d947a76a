// Say whether what is on the screen is current.

import { Refusal } from "./api.js";
import { byId, fill } from "./dom.js";

let answeredAt = null;

export function showConnection({ error, isStreaming }) {
  const isRefused = error instanceof Refusal;
  if (error) {
    const cause = isRefused ? `The service cannot answer: ${error.message}.` : "The connection to the service is lost.";
    const age = answeredAt ? ` This page was last updated at ${answeredAt.toLocaleTimeString("en-GB")}, your time.` : "";
    set("lost", isRefused ? "Service error" : "Connection lost", `${cause}${age} Trying again…`);
  } else {
    answeredAt = new Date();
    set(isStreaming ? "live" : "polling", isStreaming ? "Live" : "Polling");
  }
}

export const clearConnection = () => set("", "");

function set(state, label, trouble = "") {
  document.body.dataset.connection = state;
  fill(byId("connection"), label);
  fill(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
}
