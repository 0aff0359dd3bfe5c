// Airflow shows this page in a frame. Follow its theme.
const follow = () => {
  const theme = localStorage.getItem("theme");
  document.documentElement.dataset.theme = ["dark", "light"].includes(theme) ? theme : "";
};
follow();
addEventListener("storage", follow);

// Airflow's address says which of our pages is shown, and the frame keeps no history of its own.
// So Back, a bookmark and the menu all lead where they should.
if (parent !== window) {
  const home = parent.location.pathname;
  const keepUp = () => {
    if (parent.location.pathname === home && parent.location.search !== location.search) {
      clearInterval(watch);
      location.replace(location.pathname + parent.location.search);
    }
  };
  const watch = setInterval(keepUp, 150); // a change by Airflow's router sends no event
  keepUp();
  addEventListener("click", (event) => {
    const link = event.target.closest("a[href]");
    if (!link || event.ctrlKey || event.metaKey) return;
    const to = new URL(link.getAttribute("href"), location.href);
    const isOurs = to.pathname === location.pathname;
    if (!isOurs && link.getAttribute("target") !== "_top") return;
    event.preventDefault(); // the frame may not load a page around it, so ask Airflow's router
    const state = { idx: (parent.history.state?.idx ?? 0) + 1 };
    parent.history.pushState(state, "", isOurs ? home + to.search : to.href);
    if (isOurs) keepUp();
    else parent.dispatchEvent(new PopStateEvent("popstate", { state }));
  });
}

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
