// The replicas, their groups, and the timeline of faults.

import { NONE, UNKNOWN, byId, clock, condition, counted, entry, html, show, sign } from "./dom.js";

export function showReplicas(status, network, conditions) {
  const labels = new Map(network.topology.switches.map((each) => [each.name, each.label]));
  show(byId("replicas"), [status.replicas, conditions, network.edition], () =>
    status.replicas.map((replica) => {
      const place = labels.get(replica.location) ?? NONE;
      return html(
        "tr",
        { "data-key": replica.name },
        html("th", { scope: "row" }, replica.name),
        html("td", {}, condition(entry(conditions, replica.name) ?? UNKNOWN)),
        html("td", { class: "place", title: place }, place),
        html("td", { class: "number" }, replica.epoch ?? NONE),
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
  show(byId("groups"), [...served], (rows) =>
    rows.map(([key, requesters]) =>
      html(
        "details",
        { "data-key": key },
        html(
          "summary",
          {},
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
    entries.map(({ tone, title, time, detail, evidence, number }) =>
      html(
        "li",
        { "data-key": number },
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
