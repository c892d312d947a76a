// A chart in SVG, whose x is an index into its series. The style sheet gives the colours.

const MARGIN = { left: 48, right: 12, top: 22, bottom: 24 };

function roundTicks(low, high, about) {
  const rough = (high - low || Math.abs(high) || 1) / about;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const last = Math.max(Math.ceil(high / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
}

// The stretches of indices from `from` up to `to` that have values.
function runs(values, from, to) {
  const found = [];
  for (let i = from; i < to; i++) {
    if (values[i] == null) continue;
    if (i === from || values[i - 1] == null) found.push([]);
    found.at(-1).push(i);
  }
  return found;
}

// Each mark is {kind: its class, shape: one of these, values, and for a band `lower`}.
const SHAPES = {
  line: ({ values }, { from, to, point }) =>
    runs(values, from, to).map((run) => `M${run.map((i) => point(i, values[i])).join("L")}h0`),
  band: ({ values, lower }, { from, to, point }) =>
    runs(values, from, to).map((run) => {
      const back = run.map((i) => point(i, lower[i])).reverse();
      return `M${run.map((i) => point(i, values[i])).concat(back).join("L")}Z`;
    }),
  dots: ({ values }, { from, to, point }) => runs(values, from, to).flat().map((i) => `M${point(i, values[i])}h0`),
  bars: ({ values }, { from, to, x, y, bar }) =>
    runs(values, from, to).flat().map((i) => `M${x(i) - bar / 2},${y(0)}V${y(values[i])}h${bar}V${y(0)}Z`),
  levels: ({ values }, { from, to, x, y, bar }) =>
    runs(values, from, to).flat().map((i) => `M${x(i) - bar / 2},${y(values[i])}h${bar}`),
  shade: ({ values }, { from, to, x, top, bottom }) =>
    runs(values, from, to).map((run) => `M${x(run[0] - 0.5)},${top}V${bottom}H${x(run.at(-1) + 0.5)}V${top}Z`),
};

class Plot {
  // `ticks(from, to, width)` gives [index, label] pairs, and `describe(index)` the lines of a tooltip.
  constructor({ title, axis, marks, length, ticks, describe, height = 210, fromZero = true }) {
    Object.assign(this, { axis, marks, ticks, describe, height, fromZero, from: 0, to: length, width: 0 });
    this.picture = svg("svg", { role: "img", "aria-label": title });
    this.cursor = svg("path", { class: "cursor" });
    this.tip = html("div", { class: "tip", hidden: "" });
    this.node = html("div", { class: "plot" }, this.picture, this.tip);
    this.node.style.setProperty("--height", `${height}px`);
    for (const name of ["pointermove", "pointerdown"]) {
      this.node.addEventListener(name, (event) => this.pointAt(this.indexAt(event)));
    }
    this.node.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.pointAt(null));
    new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width && contentRect.width !== this.width) this.draw(contentRect.width);
    }).observe(this.node);
  }

  get slot() {
    return (this.width - MARGIN.left - MARGIN.right) / (this.to - this.from);
  }

  x(index) {
    return MARGIN.left + (index - this.from + 0.5) * this.slot;
  }

  indexAt(event) {
    const offset = event.clientX - this.node.getBoundingClientRect().left - MARGIN.left;
    return Math.min(Math.max(this.from + Math.floor(offset / this.slot), this.from), this.to - 1);
  }

  // Marks that are `clipped` do not stretch the axis, so that one wild reading cannot flatten the rest.
  range() {
    let [low, high] = this.fromZero ? [0, 0] : [Infinity, -Infinity];
    for (const mark of this.marks.filter((each) => !each.clipped)) {
      for (const value of [mark.values, mark.lower ?? []].flatMap((values) => values.slice(this.from, this.to))) {
        if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    }
    return low <= high ? [low, high] : [0, 1];
  }

  draw(width = this.width) {
    if (!(this.width = width)) return;
    const { from, to, height } = this;
    const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
    const levels = roundTicks(...this.range(), height / 45);
    const [low, high] = [levels[0], levels.at(-1)];
    const x = (index) => this.x(index);
    const y = (value) => bottom - Math.min(Math.max((value - low) / (high - low), 0), 1) * (bottom - top);
    const point = (index, value) => `${x(index).toFixed(1)},${y(value).toFixed(1)}`;
    const frame = { from, to, x, y, point, top, bottom, bar: Math.min(0.72 * this.slot, 56) };
    const level = formatter({ maximumSignificantDigits: 4, notation: high - low >= 5e4 ? "compact" : "standard" });
    const labels = this.ticks(from, to, width - MARGIN.left).filter(([i, text]) => x(i) + 3 * text.length < width);
    const rules = levels.map((at) => `M${MARGIN.left},${y(at)}H${width - MARGIN.right}`);
    this.picture.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.picture.classList.toggle("dense", this.slot < 0.7);
    this.picture.replaceChildren(
      svg("path", { class: "grid", d: [...rules, ...labels.map(([index]) => `M${x(index)},${bottom}v5`)].join("") }),
      svg("text", { x: 0, y: 11 }, this.axis),
      ...levels.map((at) => svg("text", { x: MARGIN.left - 6, y: y(at) + 4, "text-anchor": "end" }, level(at))),
      ...labels.map(([index, text]) => svg("text", { x: x(index), y: height - 6, "text-anchor": "middle" }, text)),
      ...this.marks.map((mark) =>
        svg("path", { class: `${mark.shape} ${mark.kind}`, d: SHAPES[mark.shape](mark, frame).join("") }),
      ),
      this.cursor,
    );
    this.pointAt(null);
  }

  highlight(first, last) {
    const [left, right] = [this.x(first - 0.5), this.x(last + 0.5)];
    this.cursor.setAttribute("d", `M${left},${MARGIN.top}V${this.height - MARGIN.bottom}H${right}V${MARGIN.top}Z`);
  }

  pointAt(index) {
    this.tip.hidden = index == null;
    if (index == null) return this.cursor.removeAttribute("d");
    this.highlight(index, index);
    this.tip.replaceChildren(...this.describe(index).filter(Boolean).map((line) => html("div", {}, line)));
    const [x, size] = [this.x(index), this.tip.offsetWidth];
    this.tip.style.left = `${Math.max(x + 14 + size < this.width ? x + 14 : x - 14 - size, 0)}px`;
  }
}

// As many of the labels as fit, evenly spaced.
const spacedTicks = (labels) => (from, to, width) => {
  const room = 6.5 * Math.max(...labels.map((label) => label.length)) + (labels.length > 8 ? 12 : 2);
  const every = Math.ceil((labels.length * room) / width);
  return labels.map((label, index) => [index, label]).filter(([index]) => index % every === 0);
};
