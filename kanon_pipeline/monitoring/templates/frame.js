// Airflow shows this page in a frame. Follow its theme.
const follow = () => {
  const theme = localStorage.getItem("theme");
  document.documentElement.dataset.theme = ["dark", "light"].includes(theme) ? theme : "";
};
follow();
addEventListener("storage", follow);

// Airflow may mirror the frame's address in its own. Then links go through its router, so that the
// frame keeps no history: those entries would be dead once the frame is gone.
const MENU = "/plugin/kanon";
const isMirrored = () => parent.location.pathname.endsWith(MENU + location.pathname);
const route = (url) => {
  const state = { idx: (parent.history.state?.idx ?? 0) + 1 };
  parent.history.pushState(state, "", url);
  parent.dispatchEvent(new PopStateEvent("popstate", { state }));
};
addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (!link || parent === window || event.ctrlKey || event.metaKey) return;
  const to = new URL(link.getAttribute("href"), location.href);
  const leaves = link.getAttribute("target") === "_top";
  if (!leaves && !isMirrored()) return;
  event.preventDefault();
  const menu = parent.location.pathname.slice(0, -location.pathname.length);
  route(leaves ? to.href : menu + to.pathname + to.search);
});

// The menu entry only resets Airflow's address, and sends no event.
let wasMirrored = false;
const watch = setInterval(() => {
  wasMirrored ||= isMirrored();
  if (wasMirrored && location.search && parent.location.pathname.endsWith(MENU)) {
    clearInterval(watch);
    location.replace(location.pathname);
  }
}, 100);

// A click on a column's head sorts by it, and another reverses that.
const sortBy = (head) => {
  const sign = head.ariaSort === "descending" ? 1 : -1;
  for (const other of head.parentNode.cells) other.ariaSort = null;
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[head.cellIndex].innerText.trim();
  const number = (row) => parseFloat(text(row).replaceAll(/[,<]/g, "")) || 0;
  const compare = head.classList.contains("n")
    ? (one, other) => number(one) - number(other)
    : (one, other) => text(one).localeCompare(text(other));
  const body = head.closest("table").tBodies[0];
  body.append(...[...body.rows].sort((one, other) => sign * compare(one, other)));
};
addEventListener("DOMContentLoaded", () => {
  for (const head of document.querySelectorAll(".runs th")) {
    if (head.textContent === "Trend") continue;
    const button = document.createElement("button");
    button.append(...head.childNodes);
    button.addEventListener("click", () => sortBy(head));
    head.append(button);
  }
});
