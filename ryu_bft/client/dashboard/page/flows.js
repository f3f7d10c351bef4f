// The list of flows. The server filters and pages it, so its length does not matter here.

import { bandwidth, byId, html, percent, show, showText, sign, whole } from "./dom.js";
import { choosable, onChoice } from "./rows.js";

const BUSIEST = 3;

export class FlowList {
  // `onChange` is called when the viewer wants other flows, or has chosen one.
  constructor(onChange) {
    Object.assign(this, { onChange, page: null });
    this.query = { filter: byId("filter").value, start: 0, chosen: "" };
    const turn = (pages) => this.want({ start: this.page.start + pages * this.page.size });
    byId("filter").addEventListener("input", (event) => this.filter(event.target.value));
    byId("previous").addEventListener("click", () => turn(-1));
    byId("next").addEventListener("click", () => turn(1));
    onChoice(byId("flows"), (id) => this.want({ chosen: id === this.query.chosen ? "" : id }));
    document.addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.want({ chosen: "" });
    });
  }

  want(change) {
    Object.assign(this.query, change);
    this.onChange();
  }

  filter(text) {
    if (byId("filter").value !== text) byId("filter").value = text;
    this.want({ filter: text, start: 0 });
  }

  show(page, network, isKnown) {
    this.page = page;
    byId("filter").disabled = !network.has_flows;
    const { total, matching, start, size, flows, chosen } = page;
    const range = matching > size ? `${whole(start + 1)}–${whole(start + flows.length)} of ` : "";
    const whence = matching < total ? ` matching, of ${whole(total)}` : "";
    showText(byId("flow-count"), total ? `${range}${whole(matching)}${whence}` : "");
    byId("pager").hidden = matching <= size;
    byId("no-flows").hidden = flows.length > 0;
    showText(byId("no-flows"), whyEmpty(network, total, isKnown));
    const stop = flows.find((flow) => flow.id === chosen?.id) ?? flows[0];
    show(byId("flows"), [flows, chosen?.id], () =>
      flows.map((flow) => row(flow, flow.id === chosen?.id, flow === stop)),
    );
  }
}

function whyEmpty({ has_flows, application }, total, isKnown) {
  if (!has_flows) return `The application, ${application}, has no flows to show.`;
  if (!isKnown) return "Not known yet.";
  return total
    ? "No flow matches."
    : "No flows yet. Make one with ryu-bft reserve, or send a ping.";
}

function row(flow, isChosen, isTabStop) {
  const service = [flow.protocol, flow.port].filter(Boolean).join("/");
  const path = flow.path.length ? flow.path.join(" › ") : `stranded: ${flow.reason}`;
  return choosable(
    { key: flow.id, isChosen, isTabStop },
    [`${flow.src} → ${flow.dst}`, service && html("span", { class: "aside" }, ` ${service}`)],
    html("td", { class: "number" }, bandwidth(flow.bandwidth_bps)),
    html("td", { class: "path", title: path }, !flow.path.length && sign("warning"), path),
    html("td", { class: "muted" }, flow.kind),
    html("td", { class: "muted" }, html("code", { class: "id" }, flow.id)),
  );
}

// Under the map, in words: the chosen flow's path, or else the busiest links.
export function showCaption({ topology }, booked, { chosen, chosen_ways: ways }) {
  const share = ([n, way]) => booked[n][way] / topology.links[n].capacity_bps;
  const labels = new Map(topology.switches.map((each) => [each.name, each.label]));
  let words = ["", ""];
  if (chosen) {
    const fullest = ways.length
      ? `; its fullest link is at ${percent(Math.max(...ways.map(share)))}`
      : "";
    const path = chosen.path.map((name) => labels.get(name)).join(" › ");
    words = [`${chosen.src} → ${chosen.dst}`, path ? path + fullest : `stranded: ${chosen.reason}`];
  } else {
    const used = booked
      .flatMap((_, n) => [
        [n, 0],
        [n, 1],
      ])
      .filter(share);
    const busiest = used
      .sort((a, b) => share(b) - share(a))
      .slice(0, BUSIEST)
      .map(([n, way]) => {
        const ends = [topology.links[n].a, topology.links[n].b].map((name) => labels.get(name));
        return `${ends[way]} → ${ends[1 - way]} (${percent(share([n, way]))})`;
      });
    if (busiest.length) words = ["Busiest", busiest.join(" · ")];
  }
  show(byId("caption"), words, ([lead, rest]) => [html("strong", {}, lead), " ", rest]);
}
