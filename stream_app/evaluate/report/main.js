// Unpack the figures, and show the page that the address names: #meter=<its number>&product=<name>.

const METERS_LISTED = 25;
const UNSCORED_TOTALS = "An hour is not scored if over 5% of the load is missing or screened out.";

const packed = Uint8Array.from(atob(document.getElementById("content").textContent), (char) => char.charCodeAt(0));
const report = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
const views = report.meters.map(() => ({}));
const listing = { search: "", order: "Error %", descending: true, all: false };

const address = (index, product) => `#${index == null ? "" : `meter=${index}&`}product=${product}`;

function meterList(product) {
  const rows = report.meters.map((meter, index) => ({ meter, index, ...meter.products[product]?.models[0] }));
  const link = (row) => html("a", { href: address(row.index, product) }, row.meter.id);
  const fields = {
    Meter: [(row) => row.meter.id],
    "Error %": [(row) => row.relative_error, hundredths],
    "Against naive": [(row) => row.against_naive, hundredths],
    "90% cover": [(row) => row.coverage, tenths],
    Hours: [(row) => row.hours, count],
    Screened: [(row) => row.meter.screened, count],
  };
  const holder = html("div");
  const change = (changes) => {
    Object.assign(listing, changes);
    const { search, order, descending, all } = listing;
    const key = (row) => fields[order][0](row) ?? -1;
    const found = rows
      .filter((row) => row.meter.id.toLowerCase().includes(search.toLowerCase()))
      .sort((a, b) => (descending ? -1 : 1) * ((key(a) > key(b)) - (key(a) < key(b))));
    const columns = Object.entries(fields).map(([name, [value, format]], place) => {
      const onclick = () => {
        change({ order: name, descending: name === order ? !descending : Boolean(format) });
        holder.querySelectorAll("th button")[place].focus();
      };
      const title = html("button", { class: "link", onclick }, name, name === order && (descending ? " ↓" : " ↑"));
      return { title, text: !format, cell: format ? (row) => format(value(row)) : link };
    });
    const listed = all ? found : found.slice(0, METERS_LISTED);
    const more = html("button", { onclick: () => change({ all: true }) }, `Show all ${count(found.length)}`);
    holder.replaceChildren(found.length ? table(columns, listed) : "No meter matches.");
    if (listed.length < found.length) holder.append(more);
  };
  change({});
  const oninput = ({ target }) => change({ search: target.value });
  const name = "Find a meter";
  const search = html("input", { type: "search", placeholder: name, "aria-label": name, oninput });
  search.value = listing.search;
  return section("meters", "Meters", "Open one for its own charts.", rows.length > 10 && search, holder);
}

// In the order of the switch, which starts with the usual one.
const productsOf = (subject) => [...new Set(["day-ahead", ...Object.keys(subject.products)])];

function heading(subject, title, product) {
  const fact = (name, ...texts) => html("p", {}, html("b", {}, `${name}: `), ...texts);
  // The credit for fetched weather has to link to its source and its licence.
  const linked = (text) =>
    text.split(/(https:[^\s)]+)/).map((part, at) => (at % 2 ? html("a", { href: part }, part) : part));
  const zone = subject.timezone ? `${subject.timezone} time` : "each meter's local time";
  const screened = subject.screened
    ? `${plural(subject.screened, "hour")} that screening kept from the models. If the load was real, these scores ` +
      "flatter; --no-screening scores every reading."
    : "no hour of this span was kept from the models.";
  const pooling = subject.mixed_units
    ? "the meters' units differ and are not converted, so those with large numbers weigh most."
    : "errors and loads are summed over the meters, so large ones weigh most.";
  return html(
    "header",
    {},
    html("h1", {}, title),
    html("p", { class: "note" }, `${dayName(subject.first)} to ${dayName(subject.last)}, in ${zone}`),
    fact("Product", `${product}, ${traitsOf(subject, product).issued}.`),
    fact("Weather", ...linked(`${report.weather}.`)),
    subject.members > 0
      ? fact("Group", `the total of ${plural(subject.members, "meter")}. ${UNSCORED_TOTALS}`)
      : fact(subject.screened ? "Not scored" : "Screening", screened),
    subject === report.summary && fact("Pooling", pooling),
  );
}

function navigation(subject, index, product) {
  const products = productsOf(subject).map((name) =>
    html("a", { id: name, href: address(index, name), "aria-current": name === product ? "page" : null }, name),
  );
  const back = report.summary && index != null && html("a", { href: address(null, product) }, "‹ All meters");
  return [html("b", {}, "Loadstream backtest"), back, html("span", { class: "switch" }, products)].filter(Boolean);
}

let opened;

function show() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const number = Number.parseInt(asked.get("meter"));
  const index = report.meters[number] ? number : report.summary ? null : 0;
  const subject = report.meters[index] ?? report.summary;
  const usual = subject.products["day-ahead"] ? "day-ahead" : "next-hour";
  const product = Object.hasOwn(subject.products, asked.get("product")) ? asked.get("product") : usual;
  const [shown, traits] = [subject.products[product], traitsOf(subject, product)];
  const title = subject.id ?? `All ${plural(report.meters.filter((meter) => !meter.members).length, "meter")}`;
  const timeline = shown && index != null ? new Timeline(subject, product, views[index]) : null;
  const sections = shown
    ? [
        headline(shown, traits),
        timeline?.node ?? meterList(product),
        html("div", { class: "pair" }, traits.hasModels && byHorizon(subject), breakdowns(subject, shown)),
        calibration(shown),
        worstDays(subject, shown, timeline),
        modelsCompared(subject, shown, traits),
      ]
    : [html("p", {}, `No ${product} forecast could be scored: the readings are too few, or too far apart.`)];
  const definition = "Error is relative: the sum of absolute errors over the sum of absolute loads.";
  const footer = html("footer", { class: "note" }, `${definition} From ${report.sources.join(", ")}.`);
  const [focused, scrolled] = [document.activeElement.id, subject === opened ? scrollY : 0];
  document.title = `${title} · Loadstream backtest`;
  document.querySelector("nav").replaceChildren(...navigation(subject, index, product));
  document.querySelector("main").replaceChildren(heading(subject, title, product), ...sections, footer);
  document.getElementById(focused)?.focus();
  scrollTo(0, scrolled);
  opened = subject;
}

addEventListener("hashchange", show);
show();
