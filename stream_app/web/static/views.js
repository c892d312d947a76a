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

/** `meters` are the ids in view. Those of the demo's simulation have the page labelled. */
export function reveal(id, title, meters = []) {
  const view = byId(id);
  document.title = `${title} · Loadstream`;
  byId("simulated").hidden = !meters.length || !meters.every((meter) => meter.startsWith("simulated-"));
  if (!view.hidden) return;
  for (const other of view.parentElement.children) other.hidden = other !== view;
  view.querySelector("h1[tabindex], input")?.focus();
}

export function statusBadge(status) {
  const { label, tone, note } = STATUSES[status] ?? { label: "No forecast", tone: "muted" };
  return element("span", { class: `badge ${tone}`, title: note || null }, label);
}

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
