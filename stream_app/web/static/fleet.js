// The fleet: one page of meters, which the service searches and sorts, and the latest alerts.

import { call } from "./api.js";
import { byId, element, fill } from "./dom.js";
import { count, figure, HOUR, localOf, scaleOf, secondsOf, UNKNOWN } from "./format.js";
import { linkTo } from "./place.js";
import { choice, kindOf, reveal, showAlerts, statusBadges, STATUSES } from "./views.js";

const PAGE = 50;
const ALERTS = 20;
const ALERT_FRESH_SECONDS = 24 * HOUR;
const COLUMNS = [
  { label: "Meter", sort: "id" },
  { label: "Status" },
  { label: "Latest load", sort: "load", class: "number" },
  { label: "Next hour", class: "number forecast" },
  { label: "Tomorrow's peak", sort: "peak", class: "number forecast" },
  { label: "Recent error", sort: "error", class: "number", title: "Mean absolute error of the next-hour forecast" },
  { label: "Issued, local time" },
  { label: "Latest alert" },
];

// Alerts do not carry their meter's zone.
const zones = new Map();

export function fleetView({ search = "", status = "", sort = "", offset }) {
  const place = { search, status, sort, offset: Math.max(0, parseInt(offset) || 0) };
  const query = linkTo({ ...place, limit: PAGE }).slice(1);
  if (byId("search").value !== search) byId("search").value = search;
  byId("back").href = linkTo(place);
  return {
    filter: {},
    load: () => Promise.all([call(`meters?${query}`), call(`alerts?limit=${ALERTS}`)]),
    show: ([page, { alerts }]) => (page.total || search || status ? showFleet(place, page, alerts) : showEmpty()),
  };
}

function showFleet(place, page, alerts) {
  reveal("fleet", "Meters", page.meters.map(({ meter }) => meter));
  for (const { meter, timezone } of page.meters) zones.set(meter, timezone);
  fill(byId("statuses"), statusChoices(place, page));
  fill(
    byId("meters"),
    element("thead", {}, element("tr", {}, COLUMNS.map((column) => heading(place, column)))),
    element("tbody", {}, page.meters.map(row)),
  );
  fill(byId("pages"), pager(place, page));
  showAlerts(byId("fleet-alerts"), alerts, (meter) => zones.get(meter), { withMeter: true });
}

function statusChoices(place, { counts }) {
  const all = Object.values(counts).reduce((sum, each) => sum + each, 0);
  const option = (status, label, number, tone) =>
    choice({ ...place, status, offset: 0 }, place.status === status, `${label} `, element("b", { class: tone }, count(number)));
  return [
    option("", "All", all),
    ...Object.entries(STATUSES).map(([status, { label, tone }]) =>
      option(status, label, counts[status] ?? 0, counts[status] ? tone : "muted"),
    ),
  ];
}

function heading(place, { label, sort, ...attributes }) {
  const order = sort === (place.sort || "id") && (sort === "id" ? "ascending" : "descending");
  const content = sort ? element("a", { href: linkTo({ ...place, sort, offset: 0 }) }, label) : label;
  return element("th", { scope: "col", "aria-sort": order, ...attributes }, content);
}

function row(meter) {
  const { alert, timezone } = meter;
  const amount = (value) => [figure(value, scaleOf(meter)), value !== null && meter.unit && element("small", {}, ` ${meter.unit}`)];
  const isOld = alert && meter.issued_at && secondsOf(meter.issued_at) - secondsOf(alert.timestamp) > ALERT_FRESH_SECONDS;
  const cells = [
    statusBadges(meter),
    amount(meter.load),
    amount(meter.next_hour),
    [...amount(meter.peak), meter.peak_at && element("small", {}, ` at ${localOf(meter.peak_at, timezone).time}`)],
    amount(meter.error),
    element("span", { class: "muted", title: timezone }, meter.issued_at ? localOf(meter.issued_at, timezone).brief : UNKNOWN),
    alert && element("span", { class: isOld ? "muted" : "warn", title: alert.message }, kindOf(alert)),
  ];
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, element("a", { href: linkTo({ meter: meter.meter }) }, meter.meter)),
    cells.map((cell, index) => element("td", { class: COLUMNS[index + 1].class, "data-label": COLUMNS[index + 1].label }, cell)),
  );
}

function pager(place, { total, meters }) {
  const { offset } = place;
  const step = (label, to, isOpen) =>
    total > PAGE || offset ? element("a", { class: "button", href: isOpen && linkTo({ ...place, offset: to }) }, label) : null;
  const range = meters.length ? `${count(offset + 1)}–${count(offset + meters.length)} of ${count(total)}` : "No meter matches.";
  return [
    element("span", { class: "muted" }, range),
    step("Previous", Math.max(0, Math.min(offset, total) - PAGE), offset > 0),
    step("Next", offset + PAGE, offset + PAGE < total),
  ];
}

function showEmpty() {
  reveal("empty", "No meters yet");
  const url = new URL(".", location).href.replace(/\/$/, "");
  const lastHour = new Date((Math.floor(Date.now() / 1000 / HOUR) - 1) * HOUR * 1000).toISOString().replace(".000", "");
  fill(byId("first-reading"), `curl ${url}/readings \\\n  -d '{"meter": "feeder-7", "timestamp": "${lastHour}", "load": 41.2}'`);
  fill(byId("first-file"), `loadstream replay loads.csv --url ${url} --history`);
}
