// What the charts and the map have in common.

export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Plotly reads a subset of HTML in its labels, and fills in %{...}.
export const asText = (text) => String(text).replace(/[&<>%]/g, (c) => `&#${c.charCodeAt(0)};`);

const formats = new Map();

// Times are shown in the site's zone, whatever the browser's is.
export function timeText(time, options = {}) {
  const all = { timeZone: document.body.dataset.zone, hour: "2-digit", minute: "2-digit", ...options };
  const key = JSON.stringify(all);
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", all));
  return formats.get(key).format(new Date(time)).replace(",", "");
}

export const fullTimeText = (time) => timeText(time, { weekday: "short", timeZoneName: "short" });

// Not relative to the address bar, which may hold a user name that fetch would refuse.
export const get = (path, options) => fetch(new URL(path, location.origin), options);

export async function fetchJson(url) {
  const response = await get(url);
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

export const baseLayout = () => ({
  showlegend: false,
  paper_bgcolor: "rgba(0,0,0,0)",
  plot_bgcolor: "rgba(0,0,0,0)",
  font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("quiet") },
  hovermode: "closest",
  hoverlabel: {
    align: "left",
    bgcolor: colour("card"),
    bordercolor: colour("quiet"),
    font: { color: colour("ink"), size: 12 },
  },
});

export const config = { displayModeBar: false, responsive: true, showTips: false };
