// Show one of the page's views, and the parts that several of them have.

import { byId, element, fill } from "./dom.js";
import { localOf } from "./format.js";
import { linkTo } from "./place.js";

export const STATUSES = {
  ok: { label: "OK", tone: "good", note: "" },
  warming: { label: "Warming", tone: "info", note: "Little history, so forecasts are rough" },
  stale: { label: "Stale", tone: "warn", note: "No usable load for the last hour" },
  fallback: { label: "Fallback", tone: "bad", note: "The models failed; this is the naive forecast" },
};

const WARNINGS = {
  "poor-accuracy": { label: "Poor accuracy", note: "Recent errors are unusually high, or the meter is waiting to relearn" },
  "no-weather": { label: "No weather", note: "There is no weather forecast, so normal temperatures are assumed" },
  "implausible-weather": { label: "Implausible weather", note: "The temperatures cannot be true, and are not used" },
  outdated: { label: "Outdated", note: "The latest forecast is for an hour that is over" },
};
const warningOf = (kind) => WARNINGS[kind] ?? { label: kind, note: "" };

/** `meters` are the ids in view. Those of the demo's simulation have the page labelled. */
export function reveal(id, title, meters = []) {
  const view = byId(id);
  document.title = `${title} · Loadstream`;
  byId("simulated").hidden = !meters.length || !meters.every((meter) => meter.startsWith("simulated-"));
  if (!view.hidden) return;
  for (const other of view.parentElement.children) other.hidden = other !== view;
  view.querySelector("h1[tabindex], input")?.focus();
}

/** The status and the warnings. A meter with a warning is not shown as OK. */
export function statusBadges({ status, warnings }) {
  const badge = ({ label, tone = "warn", note }) => element("span", { class: `badge ${tone}`, title: note || null }, label);
  const ofStatus = (status !== "ok" || !warnings.length) && badge(STATUSES[status] ?? { label: "No forecast", tone: "muted" });
  return element("span", { class: "badges" }, ofStatus, warnings.map(warningOf).map(badge));
}

/** What those badges mean, in sentences. */
export const statusNotes = ({ status, warnings }) =>
  [STATUSES[status], ...warnings.map(warningOf)].map(({ note }) => note).filter(Boolean).join(". ");

export const choice = (place, isChosen, ...label) =>
  element("a", { href: linkTo(place), "aria-current": isChosen && "true" }, ...label);

export const kindOf = (alert) => alert.kind.replaceAll("-", " ");

/** `zoneOf` gives a meter's time zone. Where it gives none, the time is in UTC and says so. */
export function showAlerts(list, alerts, zoneOf, { withMeter }) {
  const items = alerts.map((alert) => {
    const zone = zoneOf(alert.meter);
    const when = localOf(alert.timestamp, zone).brief + (zone ? "" : " UTC");
    return element(
      "li",
      {},
      element("strong", { class: "warn" }, kindOf(alert)),
      element("time", { class: "muted", datetime: alert.timestamp, title: zone }, when),
      withMeter && element("a", { href: linkTo({ meter: alert.meter }) }, alert.meter),
      element("p", {}, alert.message),
    );
  });
  fill(list, items.length ? items : element("li", { class: "muted" }, "No alerts."));
}
