// The replicas, their groups, and the timeline of faults.

import { TONES, byId, clock, counted, html, show, sign } from "./dom.js";

export function showReplicas(status, network) {
  const labels = new Map(network.topology.switches.map((each) => [each.name, each.label]));
  const children = (status.app?.replicas ?? []).filter((each) => each.state !== "running");
  const notes = Object.fromEntries(children.map((each) => [each.name, `; app: ${each.state}`]));
  show(byId("replicas"), [status.replicas, notes], ([replicas]) =>
    replicas.map((replica) => {
      const place = labels.get(network.locations[replica.name]) ?? "–";
      const state = replica.is_slow ? "slow" : replica.state;
      return html(
        "tr",
        {},
        html("th", { scope: "row" }, replica.name),
        html("td", {}, sign(TONES[state]), state, Object.hasOwn(notes, replica.name) && notes[replica.name]),
        html("td", { class: "place", title: place }, place),
        html("td", { class: "number" }, replica.epoch ?? "–"),
        html(
          "td",
          { class: "muted" },
          replica.state_hash ? html("code", {}, replica.state_hash.slice(0, 8)) : "no answer",
        ),
      );
    }),
  );
  showGroups(status.groups);
}

function showGroups(groups) {
  const served = new Map();
  for (const [requester, group] of Object.entries(groups)) {
    const key = group.join(" ");
    if (!served.has(key)) served.set(key, []);
    served.get(key).push(requester);
  }
  const parent = byId("groups");
  const open = [...parent.querySelectorAll("[open] summary")].map((each) => each.dataset.key);
  show(parent, [...served], (rows) =>
    rows.map(([key, requesters]) =>
      html(
        "details",
        open.includes(key) ? { open: "" } : {},
        html(
          "summary",
          { "data-key": key },
          key.split(" ").map((name) => html("span", { class: "chip" }, name)),
          html("span", { class: "muted" }, ` serve ${counted(requesters.length, "requester")}`),
        ),
        html("p", { class: "muted" }, requesters.join(", ")),
      ),
    ),
  );
}

export function showTimeline(entries) {
  byId("no-faults").hidden = entries.length > 0;
  show(byId("timeline"), entries, () =>
    entries.map(({ tone, title, time, detail, evidence }) =>
      html(
        "li",
        {},
        sign(tone),
        html("strong", {}, title),
        html("span", { class: "muted" }, time === null ? "earlier" : clock(time)),
        detail && html("p", {}, detail),
        evidence.length > 0 && proof(evidence),
      ),
    ),
  );
}

const proof = (statements) =>
  html(
    "table",
    { class: "evidence" },
    html(
      "thead",
      {},
      html(
        "tr",
        {},
        ["Signer", "Statement", "Signature"].map((heading) => html("th", {}, heading)),
      ),
    ),
    html(
      "tbody",
      {},
      statements.map(({ signer, is_accused, says, signature }) =>
        html(
          "tr",
          is_accused ? { class: "accused" } : {},
          html("td", {}, `${signer} ${is_accused ? "✕" : "✓"}`),
          html("td", {}, html("code", {}, says)),
          html("td", {}, html("code", {}, signature)),
        ),
      ),
    ),
  );
