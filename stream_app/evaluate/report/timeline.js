// Forecast against actual, by hours or intervals, with its zoom.

const FEWEST_ROWS = 12;

function unpacked(curves, product) {
  const { forecast, ...quantiles } = curves[product];
  const load = (steps) => (steps == null ? null : steps * curves.step);
  let minutes = 0;
  const hours = {
    times: curves.minutes.map((more) => (minutes += more) * 60_000),
    actual: curves.actual.map(load),
    forecast: forecast.map(load),
    screened: [],
  };
  for (const [name, offsets] of Object.entries(quantiles)) {
    hours[name] = offsets.map((offset, i) => (offset == null ? null : load(forecast[i] + offset)));
  }
  for (const [index, value] of curves.screened) hours.screened[index] = value;
  hours.dates = hours.times.map(isoDate);
  hours.holidays = hours.dates.map((date) => curves.holidays[date]);
  return hours;
}

const timeTicks = ({ times, dates }, perHour) => (from, to, width) => {
  const apart = ((to - from) * 84) / width / perHour;
  const indices = Array.from({ length: to - from }, (_, i) => from + i).filter((i) => times[i] % 3_600_000 === 0);
  if (apart <= 12) {
    const every = [1, 2, 3, 6, 12].find((hours) => hours >= apart);
    const label = (time) => (clockTime(time) === "00:00" ? weekDate(time) : clockTime(time));
    return indices.filter((i) => new Date(times[i]).getUTCHours() % every === 0).map((i) => [i, label(times[i])]);
  }
  const [digits, hours, label] = apart > 400 ? [7, 730, monthName] : [10, 24, apart > 72 ? shortDate : weekDate];
  const starts = indices.filter((i) =>
    i ? dates[i].slice(0, digits) !== dates[i - 1].slice(0, digits) : digits === 10 && clockTime(times[0]) === "00:00",
  );
  return starts.filter((_, n) => n % Math.ceil(apart / hours) === 0).map((i) => [i, label(times[i])]);
};

class Timeline {
  // `view` outlives the chart, so that another product opens on the same hours.
  constructor(meter, product, view) {
    const curves = meter.curves[product] ? meter.curves : meter.curves.intervals;
    const hours = (this.hours = unpacked(curves, product));
    this.view = view;
    this.perHour = curves.per_hour;
    this.length = hours.times.length;
    this.plot = new Plot({
      title: "Forecast against actual load",
      axis: withUnit("Load", meter.unit),
      length: this.length,
      height: 340,
      fromZero: false,
      ticks: timeTicks(hours, this.perHour),
      marks: [
        { kind: "holiday", shape: "shade", values: hours.holidays, clipped: true },
        { kind: "outer", shape: "band", values: hours.p95, lower: hours.p05 },
        { kind: "inner", shape: "band", values: hours.p90, lower: hours.p10 },
        { kind: "forecast", shape: "line", values: hours.forecast },
        { kind: "actual", shape: "line", values: hours.actual },
        { kind: "screened", shape: "dots", values: hours.screened, clipped: true },
      ],
      describe: (i) => [
        `${dayName(hours.dates[i])}, ${clockTime(hours.times[i])}`,
        hours.holidays[i],
        hours.screened[i] == null ? `Actual ${amount(hours.actual[i])}` : `Screened out ${amount(hours.screened[i])}`,
        `Forecast ${amount(hours.forecast[i])}`,
        `80% band ${amount(hours.p10[i])} to ${amount(hours.p90[i])}`,
        `90% band ${amount(hours.p05[i])} to ${amount(hours.p95[i])}`,
      ],
    });
    this.span = html("span", { class: "span", "aria-live": "polite" });
    this.node = section(
      "timeline",
      "Forecast against actual",
      !curves.is_whole &&
        "To keep the file small, this chart has only the hours around the worst day. Other figures cover them all.",
      this.controls(),
      this.plot.node,
      legend(
        ["actual", "Actual"],
        ["forecast", "Forecast"],
        ["inner", "80% band"],
        ["outer", "90% band"],
        hours.holidays.some(Boolean) && ["holiday", "Holiday"],
        hours.screened.length && ["screened", "Screened out"],
      ),
      html("p", { class: "note screen" }, "Drag across the chart to zoom in; double-click to see it all."),
    );
    this.listenForDrags();
    const size = Math.round((view.hours ?? (innerWidth < 700 || this.perHour > 1 ? 72 : 336)) * this.perHour);
    const first = view.start == null ? -1 : hours.times.findIndex((time) => time >= view.start);
    this.show(first < 0 ? this.length - size : first, size);
  }

  controls() {
    const { length, hours, perHour } = this;
    const button = (text, onclick, label) => html("button", { onclick, "aria-label": label }, text);
    const sizes = Object.entries({ Day: 24, Week: 168, Month: 720 }).filter(([, size]) => size * perHour < length);
    this.picker = html("input", {
      type: "date",
      "aria-label": "First day shown",
      min: hours.dates[0],
      max: hours.dates.at(-1),
      onchange: ({ target }) => this.has(target.value) && this.show(hours.dates.indexOf(target.value), this.size),
    });
    const buttons = [
      button("‹", () => this.show(this.from - this.size, this.size), "Earlier"),
      button("›", () => this.show(this.from + this.size, this.size), "Later"),
      ...sizes.map(([name, size]) => button(name, () => this.show(this.from, size * perHour))),
      button("All", () => this.show(0, length)),
    ];
    return html("div", { class: "controls" }, buttons, this.picker, this.span);
  }

  listenForDrags() {
    const { plot } = this;
    let anchor = null;
    const dragged = (event) => [anchor, plot.indexAt(event)].sort((a, b) => a - b);
    filled(plot.node, {
      onpointerdown: (event) => {
        anchor = event.button ? null : plot.indexAt(event);
        if (anchor != null) plot.node.setPointerCapture(event.pointerId);
      },
      onpointermove: (event) => anchor != null && plot.highlight(...dragged(event)),
      onpointercancel: () => (anchor = null),
      onpointerup: (event) => {
        if (anchor == null) return;
        const [first, last] = dragged(event);
        anchor = null;
        if ((last - first) * plot.slot > 8) this.show(first, last - first + 1);
      },
      ondblclick: () => this.show(0, this.length),
    }, []);
  }

  has(date) {
    return this.hours.dates.includes(date);
  }

  showDay(date) {
    this.show(this.hours.dates.indexOf(date) - 24 * this.perHour, 72 * this.perHour);
    this.node.scrollIntoView();
  }

  show(start, rows) {
    const size = Math.min(Math.max(rows, FEWEST_ROWS), this.length);
    const from = Math.min(Math.max(start, 0), this.length - size);
    const { dates, times } = this.hours;
    Object.assign(this, { from, size });
    Object.assign(this.view, { start: times[from], hours: size / this.perHour });
    Object.assign(this.plot, { from, to: from + size }).draw();
    if (document.activeElement !== this.picker) this.picker.value = dates[from];
    this.span.textContent = `${dayName(dates[from])} to ${dayName(dates[from + size - 1])}`;
  }
}
