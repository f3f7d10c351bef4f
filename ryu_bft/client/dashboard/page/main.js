// Asks the dashboard's server what it last read, once a second, and shows it.

import { AppLog, showApp } from "./app.js";
import { showChanges } from "./changes.js";
import { showReplicas, showTimeline } from "./cluster.js";
import { byId, counted, showText } from "./dom.js";
import { showFigures } from "./figures.js";
import { FlowList, showCaption } from "./flows.js";
import { showDoubt, showHealth } from "./health.js";
import { NetworkMap } from "./map.js";
import { SwitchList } from "./switches.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 6000;
const STALE_SECONDS = 8;
const NOTHING_KNOWN = { replicas: {}, copies: {}, switches: {}, links: [] };
const STOPPED = {
  title: "Dashboard stopped",
  detail: "ryu-bft dashboard does not answer. Start it again.",
};
const HIDDEN = { title: "Paused while hidden" };

async function get(path, query = {}) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Why the reading is not the present state, if it is not.
function doubtAbout({ now, reading: { status, problem, time } }) {
  if (problem) return { title: "Cluster unreachable", detail: problem, hasVerdict: true };
  if (!status) return { title: "Connecting" };
  if (now - time > STALE_SECONDS)
    return { title: "Cluster not answering", detail: "Still waiting for the replicas." };
  return null;
}

class Page {
  constructor() {
    Object.assign(this, { known: null, asked: 0, shown: 0 });
    const refresh = () => this.refresh();
    this.flows = new FlowList(refresh);
    this.switches = new SwitchList(refresh);
    this.log = new AppLog(refresh);
    this.map = new NetworkMap(byId("map"), (name) =>
      this.known.network.is_hosting
        ? this.switches.want({ switch: name })
        : this.flows.filter(name),
    );
  }

  async refresh() {
    if (document.hidden) return this.show(HIDDEN);
    const turn = ++this.asked;
    const answers = await this.ask(this.known?.network).catch(() => null);
    if (turn < this.shown) return;
    this.shown = turn;
    this.known = answers ?? this.known;
    this.show(answers ? doubtAbout(answers) : STOPPED);
  }

  async ask(network) {
    network ??= await get("network");
    const [latest, changes, flows, rules, log] = await Promise.all([
      get("reading"),
      get("changes"),
      get("flows", this.flows.query),
      network.is_hosting && get("rules", this.switches.query),
      network.is_hosting && get("log", this.log.query),
    ]);
    // The network has changed, or another cluster has taken this one's place.
    if ([latest, flows].some((each) => each.edition !== network.edition)) return this.ask();
    return { ...latest, network, changes, flows, rules, log };
  }

  // In doubt, what was last read stays on the page, but nothing is drawn as up.
  show(doubt) {
    const hasVerdict = !doubt || doubt.hasVerdict;
    const verdict = showHealth(hasVerdict ? this.known.reading.health : null, doubt);
    showDoubt(doubt, this.known?.reading.time);
    if (!this.known) return;
    const { network, reading, changes, flows, rules, log } = this.known;
    const { status } = reading;
    const conditions = doubt ? NOTHING_KNOWN : reading.conditions;
    document.title = `${verdict} · ${network.topology.name} · ryu-bft`;
    document.body.classList.toggle("is-hosting", network.is_hosting);
    document.body.classList.toggle("has-flows", network.has_flows);
    showText(byId("subject"), subject(network.topology, status));
    showFigures(reading, network, !doubt);
    showReplicas(status ?? { replicas: [], groups: {} }, network, conditions.replicas);
    showTimeline(reading.timeline);
    showChanges(changes);
    this.flows.show(flows, network, Boolean(status));
    showCaption(network, reading.booked_bps, flows);
    if (network.is_hosting) {
      showApp(status?.app, conditions.copies);
      this.switches.show(network.topology, conditions.switches, doubt ? {} : reading.rates, rules);
      this.log.show(log, network.replicas);
    }
    this.map.draw(network, {
      booked: reading.booked_bps,
      conditions,
      path: network.is_hosting ? [rules.switch] : (flows.chosen?.path ?? []),
      ways: flows.chosen_ways,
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
    const title = protocol.includes(":") ? protocol.split(":").pop() : protocol.toUpperCase();
    parts.push(`${title}, n = ${replicas.length}, f = ${f}, a = ${a}`);
    if (status.app) parts.push(`hosting ${status.app.apps.join(", ")}`);
  }
  return parts.join(" · ");
}

const page = new Page();

async function tick() {
  try {
    await page.refresh();
  } finally {
    setTimeout(tick, REFRESH_MS);
  }
}

document.addEventListener("visibilitychange", () => page.refresh());
tick();
