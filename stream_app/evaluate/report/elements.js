// Elements, tables and number formats. Strings only ever become text nodes and attribute values.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const formatter = (options) => {
  const format = new Intl.NumberFormat("en", options);
  return (value) => (value == null ? "–" : format.format(value).replace("-", "−"));
};
const fixed = (digits, more) => formatter({ minimumFractionDigits: digits, maximumFractionDigits: digits, ...more });
const [count, tenths, hundredths] = [fixed(0), fixed(1), fixed(2)];
const signed = fixed(2, { signDisplay: "exceptZero" });
const amount = formatter({ maximumSignificantDigits: 4 });
const percent = (value, format = hundredths) => (value == null ? "–" : `${format(value)}%`);
const withUnit = (title, unit) => (unit ? `${title}, ${unit}` : title);
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

// Local times are held as if they were UTC, so the reader's own zone plays no part.
const dateFormat = (options) => new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", ...options }).format;
const longDate = dateFormat({ weekday: "short", day: "numeric", month: "short", year: "numeric" });
const shortDate = dateFormat({ day: "numeric", month: "short" });
const weekDate = dateFormat({ weekday: "short", day: "numeric", month: "short" });
const monthName = dateFormat({ month: "short", year: "numeric" });
const isoDate = (time) => new Date(time).toISOString().slice(0, 10);
const clockTime = (time) => new Date(time).toISOString().slice(11, 16);
const dayName = (date) => longDate(Date.parse(date)).replace(",", "");

// A column is {title, cell: row => content, text: whether it is set left}.
function table(columns, rows, rowClass = () => null) {
  const shown = columns.filter(Boolean);
  const align = (column) => (column.text ? "text" : null);
  const head = shown.map((column) => html("th", { scope: "col", class: align(column) }, column.title));
  const line = (row) =>
    html("tr", { class: rowClass(row) }, shown.map((column) => html("td", { class: align(column) }, column.cell(row))));
  const whole = html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows.map(line)));
  return html("div", { class: "scroll", tabindex: 0 }, whole);
}

const section = (id, title, note, ...children) =>
  html("section", { id }, html("h2", {}, title), note && html("p", { class: "note" }, note), ...children);

const legend = (...entries) =>
  html("p", { class: "legend" }, entries.filter(Boolean).map(([kind, name]) => html("span", { class: kind }, name)));
