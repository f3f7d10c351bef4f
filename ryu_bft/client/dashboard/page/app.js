// A hosted app: its run, its copies and its log.

import { NONE, UNKNOWN, byId, condition, counted, date, entry } from "./dom.js";
import { html, show, showText, whole } from "./dom.js";

export function showApp(app, conditions) {
  const copies = app?.replicas ?? [];
  show(byId("app"), app ? facts(app) : [], (rows) =>
    rows.map(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]),
  );
  show(byId("copies"), [copies, conditions], () =>
    copies.map(({ name, behind, difference }) =>
      html(
        "tr",
        { "data-key": name },
        html("th", { scope: "row" }, name),
        html(
          "td",
          {},
          condition(entry(conditions, name) ?? UNKNOWN),
          difference && html("p", { class: "muted" }, `Its side ${difference}`),
        ),
        html("td", { class: "number" }, behind === null ? NONE : whole(behind)),
      ),
    ),
  );
}

function facts(app) {
  const snapshot = app.snapshot_time
    ? `${date(app.snapshot_time)}, ${counted(app.snapshot_bytes, "byte")}`
    : "none yet";
  return [
    ["Code", `${app.apps.join(", ")}${app.code && ` (${app.code.slice(0, 8)})`}`],
    ["Run", app.run ? `${app.run}, since ${date(app.started)}: ${app.summary}` : "none yet"],
    app.restored && ["Restored", `${date(app.restored)}: ${app.restore_summary}`],
    ["Last snapshot", snapshot],
    ...app.unkept.map((what) => ["Cannot be kept", what]),
    app.refusal && ["Not replaced", app.refusal],
    app.barred.length > 0 && ["Kept waiting", app.barred.join(", ")],
  ].filter(Boolean);
}

export class AppLog {
  constructor(onChange) {
    // Until the viewer chooses a replica, the server does.
    this.query = { replica: "" };
    byId("log-source").addEventListener("change", (event) => {
      this.query.replica = event.target.value;
      onChange();
    });
  }

  show({ replica, lines, problem }, replicas) {
    show(byId("log-source"), replicas, () =>
      replicas.map((name) => html("option", { "data-key": name }, name)),
    );
    if (byId("log-source").value !== replica) byId("log-source").value = replica;
    byId("no-log").hidden = lines.length > 0;
    showText(byId("no-log"), problem || "The app has printed nothing.");
    // Like `tail -f`, unless the viewer has scrolled up.
    const pane = byId("log").parentElement;
    const isAtEnd = pane.scrollHeight - pane.scrollTop - pane.clientHeight < 20;
    show(byId("log"), lines, () =>
      lines.map((line) => html("span", { "data-key": line }, `${line}\n`)),
    );
    if (isAtEnd) pane.scrollTop = pane.scrollHeight;
  }
}
