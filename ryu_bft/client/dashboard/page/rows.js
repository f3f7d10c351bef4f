// Rows of which one can be chosen. Their table is one stop for Tab, and the arrow keys move in it.

import { html } from "./dom.js";

const SIBLINGS = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" };

export function choosable({ key, isChosen, isTabStop }, name, ...cells) {
  const button = { type: "button", "data-key": key, "aria-pressed": isChosen };
  return html(
    "tr",
    { class: isChosen ? "choosable is-chosen" : "choosable", "data-key": key },
    html("td", {}, html("button", { ...button, tabindex: isTabStop ? 0 : -1 }, name)),
    cells,
  );
}

export function onChoice(body, choose) {
  body.addEventListener("click", (event) => {
    const row = event.target.closest("tr");
    // A click that selects text chooses nothing. A key makes a click with no `detail`.
    const selection = getSelection();
    const isSelecting = event.detail && !selection.isCollapsed && selection.containsNode(row, true);
    if (row && !isSelecting) choose(row.dataset.key);
  });
  body.addEventListener("keydown", (event) => {
    const row = event.target.closest("tr")[SIBLINGS[event.key]];
    if (!row) return;
    event.preventDefault();
    row.querySelector("button").focus();
    if (!row.matches(".is-chosen")) choose(row.dataset.key);
  });
}
