// The headline figures. A hosted app has others than the router.

import { NONE, byId, counted, html, percent, rate, rounded } from "./dom.js";
import { show, sign, svg, whole } from "./dom.js";

const CHART = { width: 120, height: 36 };

function figure(id, value, unit, note, picture) {
  return [
    html("p", { class: "value", id: `${id}-value` }, value, html("small", {}, unit)),
    picture,
    html("p", { class: "note" }, note),
  ];
}

// From zero up, so that a small change looks small.
function sparkline(history, pick, least = 0) {
  const known = history.filter((point) => pick(point) != null);
  if (known.length < 2) return null;
  const [first, last] = [known[0].time, known.at(-1).time];
  const top = Math.max(least, ...known.map(pick)) || 1;
  const points = known
    .map((point) => [
      (CHART.width * (point.time - first)) / (last - first || 1),
      CHART.height - 1 - ((CHART.height - 3) * pick(point)) / top,
    ])
    .join(" ");
  const frame = { viewBox: `0 0 ${CHART.width} ${CHART.height}`, preserveAspectRatio: "none" };
  return svg(
    "svg",
    { class: "sparkline", "aria-hidden": true, ...frame },
    svg("title", {}, `The last ${whole(last - first)} s`),
    svg("polygon", { points: `0,${CHART.height} ${points} ${CHART.width},${CHART.height}` }),
    svg("polyline", { points }),
  );
}

function budget({ status }) {
  const { max_byzantine, max_crashed, faults_left, byzantine_left } = status;
  const total = max_byzantine + max_crashed;
  const note = faults_left
    ? `${counted(faults_left, "more replica")} may fail, ${byzantine_left} by lying`
    : "No further fault is covered";
  const pips = Array.from({ length: total }, (_, n) => sign(n < faults_left ? "good" : "warning"));
  return figure(
    "budget",
    faults_left,
    ` of ${total} left`,
    note,
    html("p", { class: "pips" }, pips),
  );
}

function latency({ history }) {
  const { latency_ms: median, latency_p95_ms: p95 } = history.at(-1);
  if (median === null) return figure("latency", NONE, "", "Too few replicas have timed a request");
  return figure(
    "latency",
    rounded(median),
    " ms",
    `Median; 95% within ${rounded(p95)}\u00a0ms`,
    sparkline(history, (point) => point.latency_ms),
  );
}

function acceptance({ history }) {
  const now = history.at(-1).acceptance;
  if (!now) return figure("acceptance", NONE, "", "Too few replicas have decided a request");
  return figure(
    "acceptance",
    percent(now.share),
    now.is_recent ? " last minute" : " since start",
    `${whole(now.decided + now.batched)}\u00a0accepted, ${whole(now.rejected)}\u00a0tried again`,
    sparkline(history, (point) => point.acceptance?.share, 1),
  );
}

function requests({ history }) {
  const { requests_per_second, served } = history.at(-1);
  return figure(
    "requests",
    rate(requests_per_second),
    " a second",
    `${whole(served)} served in all`,
    sparkline(history, (point) => point.requests_per_second),
  );
}

function connected({ status }, { topology }) {
  const names = topology.switches.map((each) => each.name);
  const missing = names.filter((name) => !status.app.switches.includes(name));
  return figure(
    "connected",
    names.length - missing.length,
    ` of ${names.length} connected`,
    missing.length ? `Not connected: ${missing.join(", ")}` : "None is missing",
    names.length > 0 && html("p", { class: "pips" }, sign(missing.length ? "bad" : "good")),
  );
}

function messages(id, history, note) {
  const { total } = history.at(-1);
  if (!total) return figure(id, NONE, "", "Too few replicas have counted");
  const picture = sparkline(history, (point) => point.total?.[id]);
  return figure(id, rate(total[id]), " a second", note(total), picture);
}

const received = ({ message_history }) =>
  messages("received", message_history, (now) => `${rate(now.packet_ins)}\u00a0packet-ins`);

const sent = ({ message_history }) =>
  messages(
    "sent",
    message_history,
    (now) => `${rate(now.flow_mods)}\u00a0flow-mods, ${rate(now.packet_outs)}\u00a0packet-outs`,
  );

export function showFigures(reading, network, isLive) {
  const chosen = network.is_hosting
    ? { budget, connected, received, sent }
    : { budget, latency, acceptance, requests };
  for (const [id, build] of Object.entries(chosen)) {
    show(byId(id), isLive && reading.time, () =>
      isLive ? build(reading, network) : figure(id, NONE, "", "Not known"),
    );
  }
}
