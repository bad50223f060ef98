// Keeps the parts marked data-live up to date, and says so plainly when it cannot.

import { drawCharts, removeCharts } from "./charts.js";
import { fullTimeText, get } from "./shared.js";

const REFRESH_MS = 3000;
const PATIENCE_MS = 15000;
const lost = document.getElementById("lost");
const liveParts = (root) => [...root.querySelectorAll("[data-live]")];
const served = new Map(liveParts(document).map((part) => [part.id, part.outerHTML]));
const waitingForLog = document.querySelector("[data-retry]") !== null;

async function fetchPage() {
  const response = await get(document.body.dataset.refresh, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("The console does not answer.");
  });
  if (response.status === 503) throw new Error("The run log cannot be read.");
  if (!response.ok) throw new Error(`The console answers with error ${response.status}.`);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

const title = document.querySelector("title");
const ownTitle = title.textContent.slice(title.dataset.alert.length);

function update(page) {
  const focused = document.activeElement?.id;
  document.title = page.querySelector("title").dataset.alert + ownTitle;
  Object.assign(document.body.dataset, page.body.dataset);
  for (const fresh of liveParts(page)) {
    const old = document.getElementById(fresh.id);
    if (!old || served.get(fresh.id) === fresh.outerHTML) continue;
    served.set(fresh.id, fresh.outerHTML);
    removeCharts(old);
    old.replaceWith(fresh);
    drawCharts(fresh);
  }
  if (focused && document.activeElement === document.body) document.getElementById(focused)?.focus({ preventScroll: true });
  document.dispatchEvent(new Event("refreshed"));
}

function markStale(cause) {
  const since = document.getElementById("state").dataset.now;
  document.body.classList.toggle("stale", Boolean(cause));
  lost.hidden = !cause;
  const age = since ? ` since ${fullTimeText(since)}` : "";
  lost.querySelector("span").textContent = `Stale: this page has not been updated${age}. ${cause}`;
}

async function refresh() {
  try {
    const page = await fetchPage();
    if (waitingForLog) return location.reload();
    update(page);
    markStale("");
  } catch (error) {
    if (!waitingForLog) markStale(error.message);
  }
  later();
}

const later = () => setTimeout(refresh, REFRESH_MS);

later();
drawCharts(document);
