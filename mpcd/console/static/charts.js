// Draws what console/charts.py describes.

import { asText, baseLayout, colour, config, fetchJson, fullTimeText, timeText } from "./shared.js";

const QUARTER_HOUR = 900e3;

function style(role) {
  const steps = (name, width, dash) => ({
    mode: "lines",
    line: { shape: "hv", color: colour(name), width, dash },
  });
  return {
    plan: steps("accent", 2.2),
    past: steps("faint", 1.4),
    before: steps("faint", 1.4, "3px,3px"),
    low: steps("faint", 1),
    high: { ...steps("faint", 1), fill: "tonexty", fillcolor: colour("band") },
    reported: { mode: "markers", marker: { symbol: "circle-open", size: 6, color: colour("quiet") } },
    measured: { mode: "markers", marker: { size: 4, color: colour("ink") } },
    line: { mode: "lines+markers", line: { color: colour("accent") }, marker: { size: 5 } },
    bars: { type: "bar", marker: { color: colour("accent") }, textposition: "none" },
  }[role];
}

// Plotly knows no time zones, so time is a plain number with labels of our own.
const position = (x) => (typeof x === "string" ? Date.parse(x) : x);

function trace(line, chart) {
  const amount = (y) => (chart.log ? y.toPrecision(2) : +y.toFixed(2));
  const label = ([x, y], n) =>
    [
      `${line.name}: ${y === null ? "" : amount(y)}${line.role === "bars" ? "" : ` ${chart.unit}`}`,
      chart.x_title ? "" : fullTimeText(x),
      line.notes[n],
    ]
      .filter(Boolean)
      .map(asText)
      .join("<br>");
  const drawn = style(line.role);
  if (line.role === "measured" && chart.lines.length === 1) {
    Object.assign(drawn, { mode: "lines+markers", line: { color: colour("faint"), width: 1 } });
  }
  return {
    x: line.points.map(([x]) => position(x)),
    y: line.points.map(([, y]) => y),
    hovertext: line.points.map(label),
    hoverinfo: "text",
    cliponaxis: false,
    ...drawn,
  };
}

function timeAxis(times, width) {
  const first = Math.min(...times);
  const last = Math.max(...times, first + 4 * QUARTER_HOUR);
  const hours = (last - first) / 3600e3;
  const every = [1, 2, 3, 6, 12].find((h) => hours / h <= width / 62) ?? 24;
  const tickvals = [];
  for (let t = Math.ceil(first / QUARTER_HOUR) * QUARTER_HOUR; t <= last; t += QUARTER_HOUR) {
    const [hour, minute] = timeText(t).split(":").map(Number);
    if (minute === 0 && hour % every === 0) tickvals.push(t);
  }
  const day = { weekday: "short", day: "numeric", hour: undefined, minute: undefined };
  const ticktext = tickvals.map((t) => (timeText(t) === "00:00" ? timeText(t, day) : timeText(t)));
  const pad = (last - first) / 100;
  return { type: "linear", range: [first - pad, last + pad], tickvals, ticktext, tickangle: 0 };
}

// A flat line would otherwise be stretched until its last decimal looked like an event.
function valueAxis(values, chart) {
  if (chart.log) {
    const [low, high] = [Math.min(...values), Math.max(...values)].map(Math.log10);
    const dtick = Math.ceil((high - low + 1) / 6);
    return { type: "log", exponentformat: "power", dtick, range: [low - 0.7, high + 0.7] };
  }
  if (chart.x_title) return {};
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = Math.max((high - low) * 0.1, (chart.least_span - (high - low)) / 2);
  return { range: [low >= 0 ? Math.max(low - pad, -(high + pad) / 20) : low - pad, high + pad] };
}

function mark({ axis, at, name }, chart) {
  const other = axis === "x" ? "y" : "x";
  const where = position(at);
  return {
    shape: {
      type: "line",
      [`${axis}0`]: where,
      [`${axis}1`]: where,
      [`${other}ref`]: "paper",
      [`${other}0`]: 0,
      [`${other}1`]: 1,
      line: { color: colour("quiet"), width: 1, dash: "dot" },
    },
    label: {
      text: asText(name),
      showarrow: false,
      [axis]: axis === "y" && chart.log ? Math.log10(where) : where,
      [`${other}ref`]: "paper",
      [other]: 1,
      xanchor: axis === "x" && !chart.x_title ? "center" : "right",
      yanchor: axis === "x" ? "bottom" : "top",
    },
  };
}

function draw(element, chart) {
  const traces = chart.lines.map((line) => trace(line, chart));
  if (!traces.some(({ y }) => y.some((value) => value !== null))) {
    element.textContent = "Nothing to show for this time.";
    return;
  }
  const along = (axis) => [
    ...traces.flatMap((one) => one[axis]).filter((value) => value !== null),
    ...chart.marks.filter((one) => one.axis === axis).map((one) => position(one.at)),
  ];
  const marks = chart.marks.map((one) => mark(one, chart));
  const axis = { fixedrange: true, zeroline: false, gridcolor: colour("rule") };
  const counted = chart.log && { dtick: Math.ceil(traces[0].x.length / 8) };
  const xaxis = chart.x_title
    ? { title: { text: asText(chart.x_title), font: { size: 11 } }, ...counted }
    : timeAxis(along("x"), element.clientWidth);
  const unit = { text: asText(chart.unit), showarrow: false, xanchor: "left", yanchor: "bottom" };
  const layout = {
    ...baseLayout(),
    margin: { l: 42, r: 16, t: 24, b: chart.x_title ? 40 : 22 },
    bargap: 0.12,
    xaxis: { ...axis, showgrid: false, ticks: "outside", tickcolor: colour("rule"), ...xaxis },
    yaxis: { ...axis, nticks: element.clientHeight > 150 ? 6 : 4, ticklabelstandoff: 5, ...valueAxis(along("y"), chart) },
    shapes: marks.map((one) => one.shape),
    annotations: [
      ...marks.map((one) => one.label),
      { ...unit, xref: "paper", yref: "paper", x: 0, y: 1, xshift: -32, yshift: 6 },
    ],
  };
  Plotly.newPlot(element, traces, layout, config);
}

export function drawCharts(root) {
  for (const element of root.querySelectorAll("[data-chart]")) {
    draw(element, JSON.parse(element.dataset.chart));
  }
  for (const group of root.querySelectorAll("[data-charts]")) {
    const elements = group.querySelectorAll(".chart");
    fetchJson(group.dataset.charts).then(
      (charts) => charts.forEach((chart, n) => draw(elements[n], chart)),
      (error) => elements.forEach((element) => (element.textContent = `Not available: ${error.message}`)),
    );
  }
}

export function removeCharts(root) {
  for (const element of root.querySelectorAll(".js-plotly-plot")) Plotly.purge(element);
}
