// The load chart with the temperature below it, and their shared cursor. `uPlot` is a global, from its own script.

import { HOUR, local } from "./format.js";
import { isForecast } from "./hours.js";
import { drawBehind, drawInFront, FONT } from "./marks.js";
import { showReadout } from "./readout.js";
import { colour } from "./theme.js";

// The axis always reaches this far ahead, so that its scale holds still as the forecast's length changes.
const AHEAD_SECONDS = 48 * HOUR;
const TICK_PIXELS = 52;
const TICK_HOURS = [3, 6, 12, 24, 48, 96];
const QUANTILES = ["p95", "p05", "p90", "p10"];
const TEMPERATURE_PIXELS = 70;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -24, PageDown: 24, Home: -Infinity, End: Infinity };

const paint = (name) => () => colour(name);

export class Chart {
  #box;
  #readout;
  #scene;
  #load;
  #temperature;
  // The hour that the keyboard has chosen, in seconds.
  #pinned = null;

  constructor(box, readout) {
    this.#box = box;
    this.#readout = readout;
    box.addEventListener("keydown", (event) => this.#step(event));
    for (const name of ["blur", "pointermove"]) box.addEventListener(name, (event) => this.#release(event));
  }

  /** A scene has `rows` from `joinHours`, `now`, `peak`, `capacity`, `timezone`, and `number` to write a load. */
  show(scene) {
    this.#scene = scene;
    if (!this.#load) this.#create();
    const { rows } = scene;
    const column = (field) => rows.map((row) => row[field] ?? null);
    // The forecast and its bands are drawn from the last load, if that is the hour before.
    const first = rows.findIndex(isForecast);
    const isJoined = first > 0 && rows[first].at - rows[first - 1].at <= HOUR;
    const ahead = (field) => column(field).map((value, index) => (isJoined && index === first - 1 ? rows[index].load : value));
    this.#load.setData([column("at"), ...QUANTILES.map(ahead), column("day_ahead"), ahead("forecast"), column("load")]);
    this.#temperature.setData([column("at"), column("temperature")]);
    this.#temperature.root.hidden = column("temperature").every((value) => value === null);
    this.#read();
  }

  #create() {
    const edge = { width: 0, points: { show: false } };
    const line = (name, width, dash) => ({ stroke: paint(name), width, dash, points: { show: false } });
    this.#load = this.#plot({
      series: [{}, ...QUANTILES.map(() => edge), line("earlier", 1.5, [5, 4]), line("forecast", 2.25), line("actual", 1.75)],
      bands: [{ series: [1, 2], fill: paint("band") }, { series: [3, 4], fill: paint("band") }],
      axes: [
        { ...this.#axis(), size: 28, splits: (plot) => this.#ticks(plot), values: (_, ticks) => ticks.map((at) => this.#tickLabel(at)) },
        { ...this.#axis(), values: (_, ticks) => ticks.map((tick) => tick.toLocaleString("en-US", { maximumFractionDigits: 6 })) },
      ],
      range: (_, low, high) => this.#loadRange(low, high),
      hooks: {
        drawClear: [(plot) => drawBehind(plot, this.#scene)],
        draw: [(plot) => drawInFront(plot, this.#scene)],
        setCursor: [() => this.#read()],
      },
    });
    this.#temperature = this.#plot({
      series: [{}, line("temperature", 1.5)],
      axes: [{ show: false }, { ...this.#axis(), splits: ({ scales: { y } }) => [y.min, y.max], values: (_, ticks) => ticks.map((tick) => `${tick} °C`) }],
      range: (_, low, high) => [5 * Math.floor((low ?? 0) / 5), 5 * Math.floor((high ?? 0) / 5) + 5],
    });
    this.#resize();
    new ResizeObserver(() => this.#resize()).observe(this.#box);
    addEventListener("themechange", () => [this.#load, this.#temperature].forEach((plot) => plot.redraw(true, true)));
  }

  #plot({ range, ...options }) {
    const span = () => [this.#scene.rows[0].at - HOUR / 2, Math.max(this.#scene.now + AHEAD_SECONDS, this.#scene.rows.at(-1).at)];
    const shared = {
      width: this.#box.clientWidth,
      height: TEMPERATURE_PIXELS,
      padding: [8, 14, 8, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, sync: { key: "meter" } },
      scales: { x: { time: false, range: span }, y: { range } },
    };
    return new uPlot({ ...shared, ...options }, options.series.map(() => []), this.#box);
  }

  #axis() {
    const size = () => Math.max(50, 14 + 7 * this.#scene.number(this.#scene.peak.load).length);
    return { font: FONT(1), stroke: paint("muted"), grid: { stroke: paint("grid"), width: 1 }, ticks: { show: false }, size };
  }

  #resize() {
    const width = this.#box.clientWidth;
    if (!width) return;
    this.#load.setSize({ width, height: Math.round(Math.max(260, Math.min(width * 0.5, innerHeight * 0.38))) });
    this.#temperature.setSize({ width, height: TEMPERATURE_PIXELS });
  }

  /** Leaves room for the labels above, and takes in the capacity when the load comes near it. */
  #loadRange(low, high) {
    if (low === null) return [0, 1];
    const { capacity } = this.#scene;
    const top = capacity !== null && capacity - high < high - low ? Math.max(high, capacity) : high;
    const spread = top - low || Math.abs(top) * 0.1 || 1;
    return [low - 0.08 * spread, top + 0.2 * spread];
  }

  /** Ticks fall on the meter's own hours and midnights, whatever its offset and across a change of its clock. */
  #ticks(plot) {
    const { min, max } = plot.scales.x;
    const { now, timezone } = this.#scene;
    const hourPixels = (plot.bbox.width / devicePixelRatio) * (HOUR / (max - min));
    const step = TICK_HOURS.find((hours) => hours * hourPixels >= TICK_PIXELS) ?? TICK_HOURS.at(-1);
    // A label at the very end would be cut off.
    const last = max - (TICK_PIXELS / 4 / hourPixels) * HOUR;
    const ticks = [];
    for (let at = now - Math.floor((now - min) / HOUR) * HOUR; at <= last; at += HOUR) {
      const isDue = step <= 24 || Math.round(at / (24 * HOUR)) % (step / 24) === 0;
      if (isDue && local(at, timezone).hour % Math.min(step, 24) === 0) ticks.push(at);
    }
    return ticks;
  }

  #tickLabel(at) {
    const clock = local(at, this.#scene.timezone);
    return clock.hour ? clock.time : clock.day;
  }

  /** The row under the keyboard or the pointer, or else the latest that is past. */
  #index() {
    const { rows } = this.#scene;
    const pinned = rows.findIndex((row) => row.at === this.#pinned);
    const index = pinned >= 0 ? pinned : (this.#load?.cursor.idx ?? rows.findLastIndex((row) => !isForecast(row)));
    return Math.max(0, Math.min(index, rows.length - 1));
  }

  #read() {
    const row = this.#scene.rows[this.#index()];
    showReadout(this.#readout, row, this.#scene);
    if (row.at !== this.#pinned) return;
    // Once uPlot has drawn any new data, the hour has its new place.
    queueMicrotask(() => this.#load.setCursor({ left: this.#load.valToPos(row.at, "x"), top: 0 }, false));
  }

  #step(event) {
    if (!(event.key in KEY_STEPS) || event.altKey || event.metaKey) return;
    event.preventDefault();
    const { rows } = this.#scene;
    this.#pinned = rows[Math.max(0, Math.min(this.#index() + KEY_STEPS[event.key], rows.length - 1))].at;
    this.#readout.setAttribute("aria-live", "polite");
    this.#read();
  }

  #release({ type }) {
    if (this.#pinned === null) return;
    this.#pinned = null;
    this.#readout.removeAttribute("aria-live");
    if (type === "blur") this.#load.setCursor({ left: -10, top: -10 });
  }
}
