// One meter: its figures, chart, models and alerts.

import { call, meterPath } from "./api.js";
import { Chart } from "./chart.js";
import { byId, element, fill } from "./dom.js";
import { figure, HOUR, localOf, scaleOf, secondsOf } from "./format.js";
import { isForecast, joinHours } from "./hours.js";
import { choice, reveal, showAlerts, statusBadges, statusNotes } from "./views.js";

const SPANS_DAYS = [1, 2, 4, 7, 14];

let chart = null;

export function meterView({ meter: id, days }) {
  const path = meterPath(id);
  const pastDays = () => SPANS_DAYS.find((span) => span === Number(days)) ?? (innerWidth < 700 ? 1 : 4);
  const holidays = new Map();
  return {
    filter: { meter: id },
    load: () =>
      Promise.all([call(path), call(`${path}/history`), call(`${path}/next-day`)]).catch((error) => {
        if (error.status !== 404) throw error;
      }),
    show(answers) {
      if (answers) return showMeter(...answers, pastDays(), holidays);
      reveal("unknown", "No such meter");
      fill(byId("unknown-id"), id);
    },
  };
}

function showMeter(meter, history, forecast, pastDays, holidays) {
  const { meter: id, timezone, unit } = meter;
  const rows = joinHours(history.hours, forecast, timezone, holidays);
  const number = (value) => figure(value, scaleOf(meter));
  fill(byId("meter-id"), id);
  reveal("meter", id, [id]);
  fill(byId("meter-status"), statusBadges(meter));
  fill(byId("issued"), `Issued ${localOf(forecast.issued_at, timezone).full} (${timezone})`);
  fill(byId("status-note"), statusNotes(meter));
  fill(byId("figures"), figures(meter, rows, forecast, number));
  fill(byId("chart-title"), unit ? `Load, ${unit}` : "Load");
  showSpans(id, history.hours.length, pastDays);
  byId("download").href = `${meterPath(id)}/history?format=csv`;

  const now = secondsOf(forecast.issued_at);
  chart ??= new Chart(byId("chart"), byId("readout"));
  chart.show({
    rows: rows.filter((row) => isForecast(row) || row.at >= now - pastDays * 24 * HOUR),
    now,
    peak: { at: secondsOf(forecast.tomorrow.peak_at), load: forecast.tomorrow.peak },
    capacity: meter.capacity,
    timezone,
    number,
  });
  byId("weather-credit").hidden = !meter.weather_credit;
  fill(byId("models"), modelTable(meter, number));
  showAlerts(byId("meter-alerts"), meter.alerts, () => timezone, { withMeter: false });
  fill(byId("hours"), hourTable(rows.filter(isForecast), number));
}

/** Offers no span beyond the first that holds all of the history. */
function showSpans(id, hours, pastDays) {
  const spans = SPANS_DAYS.filter((_, index) => !index || SPANS_DAYS[index - 1] * 24 < hours);
  const chosen = Math.min(pastDays, spans.at(-1));
  fill(byId("spans"), spans.map((days) => choice({ meter: id, days }, days === chosen, `${days} d`)));
}

function figures({ unit, timezone, error }, rows, { hours: [next], tomorrow }, number) {
  const read = rows.findLast((row) => typeof row.load === "number");
  const peakAt = localOf(tomorrow.peak_at, timezone);
  const tile = (label, value, suffix, remark, tone) =>
    element(
      "div",
      { class: "card" },
      element("dt", {}, label),
      element("dd", { class: `figure ${tone}` }, value, suffix && element("small", {}, ` ${suffix}`)),
      element("dd", { class: "muted" }, remark),
    );
  return [
    tile("Latest load", number(read?.load), unit, read ? read.clock.brief : "no usable reading", ""),
    tile("Next hour", number(next.forecast), unit, `90%: ${number(next.p05)} to ${number(next.p95)}`, "forecast"),
    tile("Tomorrow's peak", number(tomorrow.peak), unit, peakAt.brief, "forecast"),
    tile("Tomorrow's energy", figure(tomorrow.energy), energyUnit(unit), tomorrow.holiday ?? peakAt.date, "forecast"),
    tile("Recent error", number(error), unit, "mean absolute, next hour", ""),
  ];
}

const energyUnit = (unit) => unit && (/^[kMG]?(W|VA|var)$/.test(unit) ? `${unit}h` : `${unit}·h`);

function table(headings, rows) {
  const cell = (tag, scope, content, index) => element(tag, { scope, class: index > 0 && "number" }, content);
  const line = (cells) => cells.map((each, index) => cell(index ? "td" : "th", !index && "row", each, index));
  return [
    element("thead", {}, element("tr", {}, headings.map((each, index) => cell("th", "col", each, index)))),
    element("tbody", {}, rows.map((cells) => element("tr", {}, line(cells)))),
  ];
}

function modelTable({ models, unit }, number) {
  const error = unit ? `Error, ${unit}` : "Error";
  const atLead = ({ weight, error }) => [
    [element("progress", { value: weight, "aria-hidden": "true" }), element("span", { class: "share" }, `${Math.round(weight * 100)}%`)],
    number(error),
  ];
  return table(
    ["Model", "Weight, next hour", error, "Weight, day ahead", error],
    models.map((model) => [
      [model.name, !model.ready && element("small", {}, " not ready")],
      ...atLead(model.next_hour),
      ...atLead(model.day_ahead),
    ]),
  );
}

function hourTable(rows, number) {
  return table(
    ["Hour from", "Forecast", "5%", "10%", "90%", "95%"],
    rows.map((row) => [row.clock.brief, ...[row.forecast, row.p05, row.p10, row.p90, row.p95].map(number)]),
  );
}
