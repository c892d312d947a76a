// What the load chart shows besides its lines. Positions are in the canvas's own pixels.

import { HOUR } from "./format.js";
import { colour } from "./theme.js";

export const FONT = (ratio) => `${12 * ratio}px system-ui, sans-serif`;

/** Shades the future, the holidays and the screened hours. */
export function drawBehind(plot, { rows, now }) {
  withPen(plot, (pen) => {
    pen.shade(pen.x(now - HOUR / 2), pen.right, "future");
    for (const [first, last] of runs(rows, "holiday")) pen.shade(pen.x(first.at), pen.x(last.at + HOUR), "holiday-shade");
    for (const [first, last] of runs(rows, "fault")) pen.shade(pen.x(first.at - HOUR / 2), pen.x(last.at + HOUR / 2), "fault-shade");
  });
}

export function drawInFront(plot, { rows, now, peak, capacity, number }) {
  withPen(plot, (pen) => {
    const divide = pen.x(now - HOUR / 2);
    pen.line(divide, pen.top, divide, pen.bottom, "muted");
    if (divide - pen.left > pen.px(50)) pen.text("Actual", divide - pen.px(6), pen.top + pen.px(10), "muted", "right");
    pen.text("Forecast", divide + pen.px(6), pen.top + pen.px(10), "forecast", "left");
    for (const [first] of runs(rows, "holiday")) {
      pen.text(first.holiday, pen.x(first.at) + pen.px(6), pen.bottom - pen.px(10), "holiday", "left");
    }
    if (capacity !== null && capacity <= plot.scales.y.max && capacity >= plot.scales.y.min) {
      pen.line(pen.left, pen.y(capacity), pen.right, pen.y(capacity), "bad");
      pen.text(`Capacity ${number(capacity)}`, pen.left + pen.px(6), pen.y(capacity) - pen.px(9), "bad", "left");
    }
    rows.forEach((row, index) => {
      // A screened load has no say in the scale, so a wild one is marked at the edge.
      if (row.fault) pen.cross(pen.x(row.at), row.screened_load === null ? pen.bottom : pen.y(row.screened_load), "bad");
      // A line needs two points.
      if (hasLoad(row) && !hasLoad(rows[index - 1]) && !hasLoad(rows[index + 1])) pen.dot(pen.x(row.at), pen.y(row.load), 2, "actual");
    });
    pen.dot(pen.x(peak.at), pen.y(peak.load), 4, "forecast");
    const above = rows.find((row) => row.at === peak.at)?.p95 ?? peak.load;
    pen.text(`Tomorrow's peak ${number(peak.load)}`, pen.x(peak.at), pen.y(above) - pen.px(11), "forecast", "center");
  });
}

const hasLoad = (row) => typeof row?.load === "number";

/** The first and last row of each stretch over which the field has one value. */
function runs(rows, field) {
  const found = [];
  rows.forEach((row, index) => {
    if (!row[field]) return;
    if (rows[index - 1]?.[field] === row[field]) found.at(-1)[1] = row;
    else found.push([row, row]);
  });
  return found;
}

function withPen(plot, draw) {
  if (!plot.data[0].length) return;
  plot.ctx.save();
  draw(new Pen(plot));
  plot.ctx.restore();
}

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

/** Draws within the plot's area, in the theme's colours. */
class Pen {
  constructor(plot) {
    const { left, top, width, height } = plot.bbox;
    Object.assign(this, { plot, context: plot.ctx, left, top, right: left + width, bottom: top + height });
    this.context.setLineDash([]);
  }

  px = (length) => length * devicePixelRatio;
  x = (seconds) => clamp(this.plot.valToPos(seconds, "x", true), this.left, this.right);
  y = (load) => clamp(this.plot.valToPos(load, "y", true), this.top, this.bottom);

  shade(from, to, name) {
    this.context.fillStyle = colour(name);
    this.context.fillRect(from, this.top, to - from, this.bottom - this.top);
  }

  line(x, y, toX, toY, name, width = 1) {
    Object.assign(this.context, { strokeStyle: colour(name), lineWidth: this.px(width) });
    this.context.stroke(new Path2D(`M${x} ${y}L${toX} ${toY}`));
  }

  cross(x, y, name) {
    const arm = this.px(3.5);
    this.line(x - arm, y - arm, x + arm, y + arm, name, 1.75);
    this.line(x - arm, y + arm, x + arm, y - arm, name, 1.75);
  }

  dot(x, y, radius, name) {
    this.context.fillStyle = colour(name);
    this.context.beginPath();
    this.context.arc(x, y, this.px(radius), 0, 2 * Math.PI);
    this.context.fill();
  }

  text(words, x, y, name, align) {
    Object.assign(this.context, { font: FONT(devicePixelRatio), fillStyle: colour(name), textAlign: "left", textBaseline: "middle" });
    const { width } = this.context.measureText(words);
    const start = x - width * { left: 0, center: 0.5, right: 1 }[align];
    this.context.fillText(words, clamp(start, this.left, this.right - width), y);
  }
}
