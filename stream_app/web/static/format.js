// Numbers, and times on a meter's own clock. Instants are seconds since 1970.

export const HOUR = 3600;
export const UNKNOWN = "–";

export const secondsOf = (stamp) => Date.parse(stamp) / 1000;
export const count = (value) => value.toLocaleString("en-US");

/** With the decimals that give `scale` four digits, so that one meter's figures line up. */
export function figure(value, scale = value) {
  if (value === null || value === undefined) return UNKNOWN;
  const magnitude = Math.floor(Math.log10(Math.abs(scale || value) || 1));
  const decimals = Math.min(6, Math.max(0, 3 - magnitude));
  const rounded = Number(value.toFixed(decimals)) || 0;
  return rounded.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

/** The size of a meter's loads, as the `scale` of `figure`. */
export const scaleOf = (meter) => Math.abs(meter.peak || meter.next_hour || meter.load || 0);

const PARTS = { weekday: "short", year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
const clocks = new Map();

function clockOf(timeZone) {
  if (!clocks.has(timeZone)) {
    const clock = (zone) => new Intl.DateTimeFormat("en-US", { ...PARTS, hourCycle: "h23", timeZone: zone });
    try {
      clocks.set(timeZone, { format: clock(timeZone), suffix: "" });
    } catch {
      // The browser's list of zones may be older than the service's.
      clocks.set(timeZone, { format: clock("UTC"), suffix: " UTC" });
    }
  }
  return clocks.get(timeZone);
}

/** An instant on the zone's wall clock, in parts and in words. */
export function local(seconds, timeZone) {
  const { format, suffix } = clockOf(timeZone ?? "UTC");
  const parts = Object.fromEntries(format.formatToParts(seconds * 1000).map(({ type, value }) => [type, value]));
  const day = `${parts.weekday} ${parts.day}`;
  const date = `${day} ${parts.month} ${parts.year}`;
  const time = `${parts.hour}:${parts.minute}${suffix}`;
  const brief = `${day} ${parts.month} ${time}`;
  return { hour: Number(parts.hour), day, date, time, brief, full: `${date}, ${time}` };
}

export const localOf = (stamp, timeZone) => local(secondsOf(stamp), timeZone);
