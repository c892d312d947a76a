// The sections of a page. `subject` is a meter or the summary, and `shown` its figures for the chosen product.

const ERROR_AXIS = "Relative error, %";
const ERROR_COLUMNS = [
  { title: "Hours", cell: (row) => count(row.hours) },
  { title: "Error %", cell: (row) => hundredths(row.error) },
  { title: "Naive %", cell: (row) => hundredths(row.naive) },
  { title: "Bias %", cell: (row) => signed(row.bias) },
  { title: "90% cover", cell: (row) => tenths(row.cover) },
];

const folded = (content) => html("details", {}, html("summary", {}, "Figures"), content);

// How a product is issued, what its rows and its naive forecast are, and whether the single models forecast it too.
function traitsOf({ resolutions, gates }, product) {
  const intervals = `intervals of ${resolutions.join(" or ")} minutes`;
  const hourly = { row: "hour", naive: "the same hour a week before", hasModels: true };
  const dayBefore = `issued at ${gates.join(" or ")} local time on the day before`;
  if (product === "next-hour") return { ...hourly, issued: "issued at the start of each hour" };
  if (product === "next-interval") {
    return { row: "interval", naive: "the last interval", issued: `${intervals}, each issued at its start` };
  }
  if (product === "day-ahead-hours") return { ...hourly, issued: `the hours that are ${dayBefore}` };
  if (product === "day-ahead" && !resolutions.length) return { ...hourly, issued: dayBefore };
  if (product === "day-ahead") {
    return { row: "interval", naive: "the same time a week before", issued: `${intervals}, ${dayBefore}` };
  }
  const days = product === "week-ahead" ? 7 : Number.parseInt(product);
  const naive = "the same hour in the latest week that was known";
  return { row: "hour", naive, issued: `issued at 10:00 local time ${days} days before` };
}

function headline({ models: [score] }, { row, naive }) {
  const tile = (name, value, note) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", {}, note));
  const mape = score.mape == null ? "no MAPE: some loads are zero or below" : `MAPE ${percent(score.mape)}`;
  const gain = score.against_naive == null ? null : 100 * (1 - score.against_naive);
  return html(
    "dl",
    { class: "tiles" },
    tile("Relative error", percent(score.relative_error), mape),
    tile(
      "Error against naive",
      gain == null ? "–" : `${count(Math.abs(gain))}% ${gain < 0 ? "more" : "less"}`,
      `naive: ${naive}`,
    ),
    tile("Inside the 90% band", percent(score.coverage, tenths), `of ${plural(score.hours, "scored hour")}`),
    score.peak_error != null &&
      tile("Daily peak error", percent(score.peak_error), `of each local day's highest ${row}`),
  );
}

function byHorizon({ horizon, published }) {
  const models = Object.keys(horizon);
  if (!models.length) return null;
  const kind = (model) => (published.includes(model) ? "forecast" : model === "naive" ? "naive" : "other");
  const steps = horizon[models[0]].map((_, step) => step);
  const plot = new Plot({
    title: "Error by horizon",
    axis: ERROR_AXIS,
    length: steps.length,
    marks: models.map((model) => ({ kind: kind(model), shape: "line", values: horizon[model] })).reverse(),
    ticks: (from, to, width) =>
      steps.filter((step) => !step || (step + 1) % (width < 400 ? 12 : 6) === 0).map((step) => [step, `${step + 1} h`]),
    describe: (step) => [
      `${plural(step + 1, "hour")} ahead`,
      ...models.map((model) => `${model} ${percent(horizon[model][step])}`),
    ],
  });
  const columns = models.map((model) => ({ title: model, cell: (step) => hundredths(horizon[model][step]) }));
  return section(
    "horizon",
    "Error by horizon",
    "Of hours, from every issue time. 1 h is next-hour; day-ahead spans the day after the gate.",
    plot.node,
    legend(
      ["forecast", published.join(", ")],
      models.some((model) => kind(model) === "other") && ["other", "Single models"],
      models.some((model) => kind(model) === "naive") && ["naive", "Naive"],
    ),
    folded(table([{ title: "Hours ahead", cell: (step) => count(step + 1) }, ...columns], steps)),
  );
}

function breakdown(id, name, note, rows, label = (row) => row.label) {
  const title = `Error by ${name.toLowerCase()}`;
  const plot = new Plot({
    title,
    axis: ERROR_AXIS,
    length: rows.length,
    marks: [
      { kind: "forecast", shape: "bars", values: rows.map((row) => row.error) },
      { kind: "naive", shape: "levels", values: rows.map((row) => row.naive) },
    ],
    ticks: spacedTicks(rows.map((row) => label(row).replace("Holiday", "Hol."))),
    describe: (i) => [label(rows[i]), ...ERROR_COLUMNS.map((column) => `${column.title} ${column.cell(rows[i])}`)],
  });
  const figures = table([{ title: name, text: true, cell: label }, ...ERROR_COLUMNS], rows);
  return section(id, title, note, plot.node, legend(["forecast", "Forecast"], ["naive", "Naive"]), folded(figures));
}

function breakdowns(subject, shown) {
  const holidays = subject.has_holidays
    ? "Holidays count apart from their weekdays."
    : "No holidays were given: --holidays sets them apart, and lets the models learn them.";
  const month = (row) => monthName(Date.parse(row.label));
  return [
    breakdown("hour", "Hour", "The local hour that is forecast, by its start.", shown.hour),
    breakdown("day-type", "Day type", holidays, shown.day_type),
    breakdown("month", "Month", "The first and the last may be partial.", shown.month, month),
  ];
}

function calibration({ tails, further_tails, width }) {
  const standard = Object.entries(tails).map(([name, observed]) => {
    const [side, label] = name.split("_");
    const level = Number(label.slice(1));
    return { label, is_lower: side === "below", intended: Math.min(level, 100 - level), observed };
  });
  const outside = [...standard, ...further_tails]
    .sort((a, b) => a.label.slice(1) - b.label.slice(1))
    .map((tail) => [`${tail.is_lower ? "Below" : "Above"} ${tail.label}`, tail.intended, tail.observed]);
  const names = outside.map(([name]) => name);
  const share = further_tails.some((tail) => tail.intended < 5) ? hundredths : tenths;
  const rows = [
    ["Inside the 90% band", 90, 100 - tails.below_p05 - tails.above_p95],
    ["Inside the 80% band", 80, 100 - tails.below_p10 - tails.above_p90],
    ...outside,
  ];
  const plot = new Plot({
    title: "Share of loads beyond each quantile",
    axis: "Share of loads, %",
    length: outside.length,
    marks: [
      { kind: "forecast", shape: "bars", values: outside.map((row) => row[2]) },
      { kind: "actual", shape: "levels", values: outside.map((row) => row[1]) },
    ],
    ticks: further_tails.length
      ? spacedTicks(names.map((name) => name.replace("Below ", "<").replace("Above ", ">")))
      : () => [...names.entries()],
    describe: (i) => [outside[i][0], `Observed ${percent(outside[i][2], share)}`, `Intended ${outside[i][1]}%`],
  });
  const columns = ["Load", "Intended %", "Observed %"].map((title, i) => ({
    title,
    text: !i,
    cell: (row) => (i ? share(row[i]) : row[i]),
  }));
  const size = width == null ? "" : ` The 90% band's mean width is ${percent(width, tenths)} of the load.`;
  return section(
    "calibration",
    "Calibration",
    `A bar above its mark means that the band is too narrow on that side.${size}`,
    html(
      "div",
      { class: "pair" },
      html("div", {}, plot.node, legend(["forecast", "Observed"], ["actual", "Intended"])),
      table(columns, rows),
    ),
  );
}

function worstDays(subject, { worst }, timeline) {
  const day = ({ label }) =>
    timeline?.has(label)
      ? html("button", { class: "link", onclick: () => timeline.showDay(label) }, dayName(label))
      : dayName(label);
  const columns = [
    { title: "Day", text: true, cell: day },
    !subject.mixed_units && { title: withUnit("Mean error", subject.unit), cell: (row) => amount(row.mean_error) },
    ...ERROR_COLUMNS.slice(1),
    ERROR_COLUMNS[0],
    timeline && { title: withUnit("Peak", subject.unit), cell: (row) => amount(row.peak) },
    timeline && { title: "Forecast's top", cell: (row) => amount(row.top) },
    worst.some((row) => row.temperatures?.[0] != null) && {
      title: "Recorded °C",
      cell: ({ temperatures }) => (temperatures[0] == null ? "–" : temperatures.map(count).join(" to ")),
    },
    worst.some((row) => row.holiday) && { title: "Holiday", text: true, cell: (row) => row.holiday },
  ];
  const note = "Ranked by the sum of absolute errors. A positive bias is a forecast that ran high.";
  return section("worst", "The worst days", note, table(columns, worst));
}

function modelsCompared({ unit, mixed_units, published }, { models }, { hasModels }) {
  const column = (title, name, format) =>
    models.some((row) => row[name] != null) && { title, cell: (row) => format(row[name]) };
  const inUnit = (title, name) => !mixed_units && column(withUnit(title, unit), name, amount);
  const isPublished = (row) => published.includes(row.model);
  const columns = [
    { title: "Model", text: true, cell: (row) => row.model + (isPublished(row) ? " (published)" : "") },
    column("Error %", "relative_error", hundredths),
    column("MAPE %", "mape", hundredths),
    column("Against naive", "against_naive", hundredths),
    column("Peak error %", "peak_error", hundredths),
    inUnit("RMSE", "rmse"),
    inUnit("Bias", "bias"),
    inUnit("Pinball", "pinball"),
    column("90% cover", "coverage", tenths),
    column("Hours", "hours", count),
  ];
  const ranked = [...models].sort((a, b) => a.relative_error - b.relative_error);
  const scope = hasModels
    ? "Each is scored on the hours for which it had a forecast."
    : "The single models forecast only hours, and only two days ahead.";
  const note = `Best first. ${scope} Against naive, below 1 is better.`;
  const rowClass = (row) => (isPublished(row) ? "chosen" : null);
  return section("models", "Models compared", note, table(columns, ranked, rowClass));
}
