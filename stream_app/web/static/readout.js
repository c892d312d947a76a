// The chart's legend, which also gives the values of one hour.

import { element, fill } from "./dom.js";
import { UNKNOWN } from "./format.js";
import { isForecast } from "./hours.js";

export function showReadout(box, row, { rows, number }) {
  const entry = (key, label, value) => element("span", { class: `key key-${key}` }, `${label} `, element("b", {}, value));
  const range = (low, high) => (isForecast(row) ? `${number(low)} to ${number(high)}` : "");
  const has = (field) => rows.some((each) => (each[field] ?? null) !== null);
  const screened = row.fault ? `${row.fault.replaceAll("-", " ")} ${row.screened_load === null ? "" : number(row.screened_load)}` : "";
  fill(
    box,
    element("time", { datetime: row.timestamp }, row.clock.brief),
    entry("actual", "Actual", number(row.load)),
    entry("forecast", "Forecast", number(row.forecast ?? row.next_hour)),
    entry("inner", "80% band", range(row.p10, row.p90)),
    entry("outer", "90% band", range(row.p05, row.p95)),
    entry("earlier", "Forecast a day earlier", number(row.day_ahead)),
    has("temperature") && entry("temperature", "Temperature", typeof row.temperature === "number" ? `${row.temperature.toFixed(1)} °C` : UNKNOWN),
    has("fault") && entry("fault", "Screened out", screened),
  );
}
