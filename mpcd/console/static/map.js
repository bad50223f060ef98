// The network, coloured by pressure, range or velocity. One trace for each class keeps it quick.

import { asText, baseLayout, colour, config, fetchJson, fullTimeText } from "./shared.js";

const CLASSES = 6;
const ROOMY = 600; // Up to this many nodes, each junction gets a dot.
const TITLES = { pressure: "Pressure", range: "Range over 24 hours", velocity: "Velocity" };

const byId = (id) => document.getElementById(id);
const slider = byId("step");
const fieldMarks = () => byId("field")?.dataset.marks ?? '{"loggers": [], "suspects": []}';
let shown = null; // The run's id and its network.
let chosenTime = null; // null follows the clock.
let wanted = "";

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.append(text, ...children);
  return made;
}

// The edges between classes: round numbers, the same for every step.
function edges(network, quantity) {
  if (quantity === "velocity") {
    return [0.25, 0.5, 1, 2.5, 5].map((share) => +(share * network.cleaning_m_s).toPrecision(3));
  }
  const [low, high] = network.spans[quantity];
  const least = Math.max((high - low) / CLASSES, 0.05);
  const power = 10 ** Math.floor(Math.log10(least));
  const width = power * [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10].find((n) => n * power >= least);
  const first = Math.max(Math.round(low / width), 0) + 1;
  return Array.from({ length: CLASSES - 1 }, (_, n) => +((first + n) * width).toPrecision(3));
}

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const lineWidth = (n, network) => (network.nodes.length > ROOMY ? 1 : 1.5) + 0.45 * n;
const placed = (network, ends) => ends.every((node) => network.xy[node]);
const middle = (network, ends) => [0, 1].map((axis) => mean(ends.map((n) => network.xy[n][axis])));

function points(items, more) {
  const drawn = items.filter(({ xy }) => xy);
  return {
    mode: "markers",
    x: drawn.map(({ xy }) => xy[0]),
    y: drawn.map(({ xy }) => xy[1]),
    text: drawn.map(({ label }) => asText(label ?? "")),
    hovertext: drawn.map(({ hover }) => asText(hover ?? "")),
    hoverinfo: drawn[0]?.hover ? "text" : "skip",
    ...more,
  };
}

function pipes(network, classOf, valueOfLink) {
  const traces = Array.from({ length: CLASSES }, (_, n) => ({
    mode: "lines",
    hoverinfo: "skip",
    x: [],
    y: [],
    line: { color: colour(`scale-${n}`), width: lineWidth(n, network), simplify: false },
  }));
  network.ends.forEach((ends, link) => {
    if (!placed(network, ends)) return;
    const trace = traces[classOf(valueOfLink(ends, link))];
    trace.x.push(...ends.map((node) => network.xy[node][0]), null);
    trace.y.push(...ends.map((node) => network.xy[node][1]), null);
  });
  return traces;
}

function coloured(network, frame, quantity, classOf) {
  // An invisible line answers the pointer at a fraction of the cost of markers.
  const unseen = { mode: "lines", line: { width: 0, simplify: false } };
  if (quantity === "velocity") {
    const links = network.ends.map((ends, link) => ({
      xy: placed(network, ends) && middle(network, ends),
      hover: `Link ${network.links[link]}: ${frame.velocity[link]} m/s`,
    }));
    return [...pipes(network, classOf, (_, link) => frame.velocity[link]), points(links, unseen)];
  }
  const values = quantity === "range" ? network.range : frame.pressure;
  const atEnds = (ends) => mean(ends.filter((node) => node in values).map((node) => values[node]));
  const junctions = frame.pressure.map((pressure, node) => ({
    xy: network.xy[node],
    hover: `Junction ${network.nodes[node]}: ${pressure} ${network.units.pressure}, range ${network.range[node]} ${network.units.pressure}`,
  }));
  const scale = Array.from({ length: CLASSES }, (_, n) => colour(`scale-${n}`));
  const color = values.filter((_, node) => network.xy[node]).map((value) => scale[classOf(value)]);
  const dots = network.nodes.length > ROOMY ? unseen : { marker: { size: byId("map").clientWidth > 600 ? 6 : 3, color } };
  return [...pipes(network, classOf, atEnds), points(junctions, dots)];
}

// Gives each label the first side of its symbol that is free in the whole view, or leaves it out.
function labelPlacer(network) {
  const { clientWidth, clientHeight } = byId("map");
  const drawn = network.xy.filter(Boolean);
  const extent = (axis) => {
    const sorted = Float64Array.from(drawn, (xy) => xy[axis]).sort();
    return sorted.at(-1) - sorted[0] || 1;
  };
  const scale = 0.88 * Math.min(clientWidth / extent(0), clientHeight / extent(1));
  const taken = [];
  return (item) => {
    const width = 7 * item.label.length;
    const sides = {
      "bottom center": [0, -16],
      "top center": [0, 18],
      "middle right": [width / 2 + 12, 0],
      "middle left": [-width / 2 - 12, 0],
    };
    for (const [side, [right, up]] of clientWidth > 600 ? Object.entries(sides) : []) {
      const [x, y] = [item.xy[0] * scale + right, item.xy[1] * scale + up];
      const clear = (box) => Math.abs(box.x - x) > (box.width + width) / 2 || Math.abs(box.y - y) > 14;
      if (!taken.every(clear)) continue;
      taken.push({ x, y, width });
      return { ...item, side };
    }
    return { ...item, label: "", side: "top center" };
  };
}

function symbols(network, frame, quantity) {
  const place = labelPlacer(network);
  const [ink, card] = [colour("ink"), colour("card")];
  const shadow = Array(8).fill(`0 0 3px ${card}`).join();
  const at = (node, label, hover = label) => ({ xy: network.xy[node], label, hover });
  const labelled = (all, symbol, size, fill) => {
    const items = all.filter(({ xy }) => xy).map(place);
    return points(items, {
      mode: "markers+text",
      textposition: items.map(({ side }) => side),
      textfont: { color: ink, size: 12, shadow },
      cliponaxis: false,
      marker: { symbol, size, color: fill, line: { color: ink, width: 1.5 } },
    });
  };
  const named = (kind) => (node) => at(node, `${kind} ${network.nodes[node]}`);
  const pcvs = network.pcvs.map(({ id, node }) => at(node, `PCV ${id}`, `PCV ${id}: ${frame.pcvs[id]} ${network.units.pressure}`));
  const afvs = (open) =>
    network.afvs
      .filter(({ id }) => frame.afvs[id] > 0 === open)
      .map(({ id, node }) => at(node, `AFV ${id}`, `AFV ${id}: ${frame.afvs[id]} ${network.units.flow}`));
  const critical = frame.critical.map(({ node }) => at(node, network.nodes[node], `Junction ${network.nodes[node]}`));
  const breaches = frame.breaches[quantity]
    .map((n) => (quantity === "velocity" ? network.ends[n] : [n]))
    .map((ends) => ({ xy: placed(network, ends) && middle(network, ends) }));
  // The field's labels are placed first, so that they are the last to be left out.
  const { loggers, suspects } = JSON.parse(fieldMarks());
  const suspected = suspects.map(({ id, among, label, text }) => {
    const n = network[among].indexOf(id);
    const ends = among === "links" ? (network.ends[n] ?? [-1]) : [n];
    return { xy: placed(network, ends) && middle(network, ends), label, hover: `Suspected: ${text}` };
  });
  const read = (states, fill) => {
    const chosen = loggers.filter(({ state }) => states.includes(state));
    const label = ({ state, text }) => (state === "unknown" ? "stale" : state === "low" ? `${text}, low` : text);
    const item = (one) => at(network.nodes.indexOf(one.id), label(one), `Logger ${one.id}: ${label(one)}`);
    return labelled(chosen.map(item), "diamond", 12, fill);
  };
  const measured = [
    labelled(suspected, "star", 20, colour("warn")),
    read(["low"], colour("bad")),
    read(["good", "marginal"], colour("accent")),
    read(["unknown"], card),
  ];
  return [
    points(breaches, { marker: { symbol: "x", size: 8, color: colour("bad") } }),
    labelled(pcvs, "bowtie", 13, ink),
    labelled(network.sources.map(named("Source")), "square", 11, ink),
    labelled(network.tanks.map(named("Tank")), "square", 11, card),
    labelled(afvs(false), "triangle-down", 13, card),
    labelled(afvs(true), "triangle-down", 13, ink),
    labelled(critical, "circle", 20, "rgba(0,0,0,0)"),
    ...measured,
  ];
}

function list(network, frame, quantity, bounds) {
  const row = (name, value, ...notes) =>
    element("li", "", element("span", name), element("b", value), ...notes.map((n) => element("small", n)));
  byId("critical").replaceChildren(
    ...frame.critical.map(({ node, notes }) =>
      row(`Junction ${network.nodes[node]}`, `${frame.pressure[node].toFixed(2)} ${network.units.pressure}`, ...notes),
    ),
  );
  byId("settings").replaceChildren(
    ...Object.entries(frame.pcvs).map(([id, m]) => row(`PCV ${id}`, `${m.toFixed(2)} ${network.units.pressure}`)),
    ...Object.entries(frame.afvs).map(([id, q]) => row(`AFV ${id}`, q ? `${q.toFixed(2)} ${network.units.flow}` : "shut")),
  );
  const unit = quantity === "velocity" ? "m/s" : network.units.pressure;
  byId("scale-title").textContent = `${TITLES[quantity]} (${unit})`;
  const classes = Array.from({ length: CLASSES }, (_, n) => {
    const swatch = element("i", "");
    swatch.style.borderTop = `${Math.round(1 + lineWidth(n, network))}px solid var(--scale-${n})`;
    const [low, high] = [bounds[n - 1], bounds[n]];
    return element("li", swatch, n === 0 ? `under ${high}` : high ? `${low} to ${high}` : `${low} and over`);
  });
  byId("scale").replaceChildren(...classes);
}

async function draw(network, frame, quantity) {
  const bounds = edges(network, quantity);
  const classOf = (value) => bounds.filter((edge) => value >= edge).length;
  list(network, frame, quantity, bounds);
  if (!network.xy.some(Boolean)) {
    byId("map").textContent = "The model has no coordinates, so it cannot be drawn.";
    return;
  }
  const layout = {
    ...baseLayout(),
    margin: { l: 8, r: 8, t: 8, b: 8 },
    dragmode: "pan",
    uirevision: "kept",
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: "x" },
  };
  const traces = [...coloured(network, frame, quantity, classOf), ...symbols(network, frame, quantity)];
  await Plotly.react(byId("map"), traces, layout, { ...config, scrollZoom: true });
}

async function show() {
  const run = byId("shown").dataset.run;
  if (!run) return;
  const parts = `/parts/${encodeURIComponent(run)}`;
  if (shown?.run !== run) shown = { run, network: fetchJson(`${parts}/network`) };
  const network = await shown.network;
  if (byId("shown").dataset.run !== run) return; // A newer plan has come.
  const time = Date.parse(chosenTime ?? byId("state").dataset.now);
  const begun = network.times.findLastIndex((start) => Date.parse(start) <= time);
  // A plan that is over opens at its start.
  const over = !chosenTime && byId("state").dataset.plan !== run && begun === network.times.length - 1;
  const step = over ? 0 : Math.max(begun, 0);
  const quantity = document.querySelector("[name=colour]:checked").value;
  const view = `${run} ${step} ${quantity}`;
  const drawing = view + fieldMarks();
  if (drawing === wanted) return;
  wanted = drawing;
  Object.assign(slider, { max: network.times.length - 1, value: step, times: network.times });
  byId("step-time").textContent = slider.ariaValueText = fullTimeText(network.times[step]);
  const frame = await fetchJson(`${parts}/steps/${step}`);
  if (drawing !== wanted) return; // The slider has moved on.
  byId("map-note").hidden = true;
  byId("map-page").hidden = false;
  await draw(network, frame, quantity);
  byId("map").dataset.view = view;
}

function update() {
  show().catch((error) => {
    [shown, wanted] = [null, ""];
    byId("map-note").textContent = `The map is not available: ${error.message}`;
    byId("map-note").hidden = false;
    byId("map-page").hidden = true;
  });
}

slider.addEventListener("input", () => {
  chosenTime = slider.times[slider.value];
  update();
});
byId("now").addEventListener("click", () => {
  chosenTime = null;
  update();
});
document.querySelector(".switch").addEventListener("change", update);
document.addEventListener("refreshed", update);
update();
