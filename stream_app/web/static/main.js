// Follow the view that the address names.

import { clearConnection, showConnection } from "./connection.js";
import { byId } from "./dom.js";
import { fleetView } from "./fleet.js";
import { follow } from "./live.js";
import { meterView } from "./meter.js";
import { here, linkTo } from "./place.js";
import { offerSession } from "./session.js";
import { offerThemes } from "./theme.js";
import { reveal } from "./views.js";

const TYPING_MS = 150;

let stop = () => {};
let typing;

function open() {
  stop();
  // A browser has six connections to a host, and the streams of hidden tabs would use them up.
  if (document.hidden) return;
  const place = here();
  stop = follow(place.meter ? meterView(place) : fleetView(place), report);
}

function report(outcome) {
  if (outcome.error?.status !== 401) return showConnection(outcome);
  stop();
  clearConnection();
  byId("sign-out").hidden = true;
  reveal("sign-in", "Sign in");
}

function search() {
  history.replaceState(null, "", linkTo({ ...here(), search: byId("search").value, offset: 0 }));
  stop();
  clearTimeout(typing);
  typing = setTimeout(open, TYPING_MS);
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input")) return;
  if (event.key === "/" && !byId("fleet").hidden) {
    event.preventDefault();
    byId("search").select();
    byId("search").focus();
  } else if (event.key === "Escape" && here().meter) {
    byId("back").click();
  }
}

offerThemes();
offerSession(open);
byId("search").addEventListener("input", search);
addEventListener("keydown", onKey);
addEventListener("hashchange", open);
document.addEventListener("visibilitychange", open);
open();
