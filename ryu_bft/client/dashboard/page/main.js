// Asks the dashboard's server what it last read, once a second, and shows it.

import { showReplicas, showTimeline } from "./cluster.js";
import { byId, clock, counted, html, show, showText, sign } from "./dom.js";
import { showFigures } from "./figures.js";
import { FlowList, showCaption } from "./flows.js";
import { NetworkMap } from "./map.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 10000;
const STALE_SECONDS = 12;

async function get(path, query = {}) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// The page's verdict: its tone, its words, and what is wrong if the page is out of date.
function health({ status, problem, time }, now, quorum) {
  if (problem) return ["bad", "Cluster unreachable", problem];
  if (!status) return ["note", "Connecting"];
  if (now - time > STALE_SECONDS)
    return ["bad", "Cluster not answering", "Still waiting for the replicas."];
  const answering = status.replicas.filter((each) => each.state_hash).length;
  if (answering < quorum) {
    return [
      "bad",
      `Only ${answering} of ${status.replicas.length} replicas answer; deciding takes ${quorum}`,
    ];
  }
  if (status.app && !status.app.is_running) return ["bad", "The hosted app is not running"];
  const faulty = status.replicas.filter((each) => each.state !== "active");
  const words = faulty.map((each) => `${each.name} ${each.state}`).join(", ");
  if (faulty.length > status.max_byzantine + status.max_crashed) {
    return ["bad", `More faults than the budget: ${words}`];
  }
  if (faulty.length) return ["warning", `Live, with ${words}`];
  return ["good", `Live, ${answering} of ${status.replicas.length} replicas answering`];
}

function showHealth([tone, words, problem], time) {
  show(byId("health"), [tone, words], () => [sign(tone), words]);
  document.body.classList.toggle("stale", Boolean(problem));
  byId("problem").hidden = !problem;
  show(
    byId("problem"),
    [words, problem ?? "", problem && time],
    () =>
      problem && [
        html("strong", {}, `${words}. `),
        time ? `What follows is from ${clock(time)}. Trying again.` : "Trying again.",
        html("pre", {}, problem),
      ],
  );
}

class Page {
  constructor(network) {
    Object.assign(this, { network, reading: null, asked: 0 });
    this.flows = new FlowList(network, () => this.refresh());
    this.map = new NetworkMap(byId("map"), network, (name) => this.flows.filter(name));
    byId("legend").hidden = !network.has_flows;
    document.title = `${network.topology.name} · ryu-bft`;
  }

  async refresh() {
    const turn = ++this.asked;
    const answers = await Promise.all([get("reading"), get("flows", this.flows.query)]).catch(
      () => null,
    );
    if (turn !== this.asked) return;
    if (answers) this.show(...answers);
    else showStopped(this.reading?.time);
  }

  show({ deployment, edition, now, reading }, page) {
    const { network } = this;
    // Another cluster's dashboard has taken over the port, or the network has changed.
    if (deployment !== network.deployment || edition !== network.edition) return location.reload();
    this.reading = reading;
    const { status } = reading;
    showHealth(health(reading, now, network.quorum), reading.time);
    showText(byId("subject"), subject(network.topology, status));
    if (status) {
      showFigures(reading);
      showReplicas(status, network);
    }
    showTimeline(reading.timeline);
    this.flows.show(page, Boolean(status));
    showCaption(network, reading.booked_bps, page);
    this.map.draw({
      booked: reading.booked_bps,
      down: reading.links_down,
      drained: [...reading.links_drained, ...reading.switches_drained],
      states: status?.replicas.map((each) => [each.name, each.state]) ?? [],
      path: page.chosen?.path ?? [],
      ways: page.chosen_ways,
    });
  }
}

function subject({ name, switches, links, hosts }, status) {
  const parts = [
    name,
    [
      counted(switches.length, "switch", "switches"),
      counted(links.length, "link"),
      counted(hosts.length, "host"),
    ].join(", "),
  ];
  if (status) {
    const { protocol, replicas, max_byzantine: f, max_crashed: a } = status;
    parts.push(`${protocol.toUpperCase()}, n = ${replicas.length}, f = ${f}, a = ${a}`);
    if (status.app) parts.push(`hosting ${status.app.apps.join(", ")}`);
  }
  return parts.join(" · ");
}

const showStopped = (time) =>
  showHealth(
    ["bad", "Dashboard stopped", "ryu-bft dashboard does not answer. Start it again."],
    time,
  );

let page = null;

async function tick() {
  try {
    page ??= await get("network").then(
      (network) => new Page(network),
      () => showStopped(),
    );
    if (!document.hidden) await page?.refresh();
  } finally {
    setTimeout(tick, REFRESH_MS);
  }
}

tick();
