// Join a meter's history and its forecast into one row for each hour.

import { local, localOf, secondsOf } from "./format.js";

/**
 * Rows in time order. Each has `at` in seconds, `clock`, and the fields of a past hour or of a forecast hour.
 * `holidays` gathers names by date from call to call, since at midnight neither answer names the day that begins.
 */
export function joinHours(history, forecast, timezone, holidays) {
  holidays.set(localOf(forecast.tomorrow.peak_at, timezone).date, forecast.tomorrow.holiday);
  const rows = new Map();
  // The two answers may be an hour apart, and then what was read wins.
  for (const hour of [...forecast.hours, ...history]) {
    const at = secondsOf(hour.timestamp);
    const clock = local(at, timezone);
    rows.set(at, { ...hour, at, clock });
    if (hour.holiday) holidays.set(clock.date, hour.holiday);
  }
  const ordered = [...rows.values()].sort((one, other) => one.at - other.at);
  return ordered.map((row) => ({ ...row, holiday: holidays.get(row.clock.date) ?? null }));
}

export const isForecast = (row) => "forecast" in row;
