// The latest changes, and who signed each.

import { NONE, byId, date, html, show, showText } from "./dom.js";

export function showChanges({ time, found, problem }) {
  const rows = found?.rows ?? [];
  const notes = [...(found?.warnings ?? [])];
  if (problem) notes.push(`Not known: ${problem}`);
  else if (!rows.length) notes.push(time ? "Nobody has changed anything." : "Reading them…");
  byId("change-notes").hidden = !notes.length;
  showText(byId("change-notes"), notes.join("; "));
  show(byId("changes"), rows, () =>
    rows.map((row) =>
      html(
        "tr",
        { "data-key": `${row.time} ${row.member}` },
        html("td", { class: "muted" }, date(row.time)),
        html("th", { scope: "row" }, row.member ?? NONE),
        html("td", { class: "words" }, row.summary),
      ),
    ),
  );
}
