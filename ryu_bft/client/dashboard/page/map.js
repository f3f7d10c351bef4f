// The network, drawn at the size it is shown, so that its text never shrinks.

import { SIGNS, TONES, UNKNOWN, bandwidth, entry, percent, show, svg } from "./dom.js";
import { Room, linesOf, widthOf } from "./labels.js";

const MARGIN = { x: 50, y: 38 };
const RADIUS = 11;
const PARALLEL_GAP = 20;
const LINE_HEIGHT = 12;
const MAX_LABELLED = 250;
// In layers, the labels of a row all stand on one side, if each has this much room.
const LAYER_LABEL_WIDTH = 105;
const [RIGHT, ABOVE] = [[[1, 0]], [[0, -1]]];

const loadClass = (share) => `load-${1 + [0.25, 0.5, 0.8].filter((s) => share >= s).length}`;

// A link as a curve. `at(t, aside)` is a point along it, `aside` pixels to the right.
class Wire {
  constructor(from, to, bow) {
    const length = Math.hypot(to.x - from.x, to.y - from.y) || 1;
    const right = { x: (from.y - to.y) / length, y: (to.x - from.x) / length };
    Object.assign(this, { from, to, bow, length, right });
  }

  reversed() {
    return new Wire(this.to, this.from, -this.bow);
  }

  at(t, aside = 0) {
    const offset = aside + 4 * t * (1 - t) * this.bow;
    const along = (axis) => this.from[axis] + t * (this.to[axis] - this.from[axis]);
    return { x: along("x") + offset * this.right.x, y: along("y") + offset * this.right.y };
  }

  path(aside = 0) {
    const [start, control, end] = [
      this.at(0, aside),
      this.at(0.5, aside + this.bow),
      this.at(1, aside),
    ];
    return `M${start.x} ${start.y}Q${control.x} ${control.y} ${end.x} ${end.y}`;
  }

  // For a mark that points along the wire.
  frame(t, aside = 0) {
    const { x, y } = this.at(t, aside);
    return `matrix(${this.right.y} ${-this.right.x} ${this.right.x} ${this.right.y} ${x} ${y})`;
  }
}

export class NetworkMap {
  constructor(element, onSwitch) {
    Object.assign(this, { element, scene: null });
    element.addEventListener("click", (event) => {
      const clicked = event.target.closest(".switch");
      if (clicked) onSwitch(clicked.dataset.key);
    });
    new ResizeObserver(() => this.scene && this.draw(this.network, this.scene)).observe(element);
  }

  adopt(network) {
    Object.assign(this, { network, size: null });
    this.points = new Map(Object.entries(network.points));
    this.isLayered = network.layout === "layers";
    this.hasShortNames = [...this.points.keys()].every((name) => name.length <= 3);
    const rows = new Map();
    for (const [, y] of this.points.values()) rows.set(y, (rows.get(y) ?? 0) + 1);
    this.longestRow = Math.max(...rows.values());
  }

  // scene: { booked, conditions, path, ways }
  draw(network, scene) {
    if (network !== this.network) this.adopt(network);
    const isNewPath = `${scene.path}` !== `${this.scene?.path}`;
    this.scene = scene;
    const size = this.measure();
    if (`${size}` !== `${this.size}`) this.arrange(size);
    const [width, height] = size;
    const { links, switches } = this.network.topology;
    show(this.element, [network.edition, size, scene], () => {
      const { conditions } = scene;
      const drawn = links.map((link, n) =>
        this.link(link, this.wires[n], scene.booked[n] ?? [0, 0], conditions.links[n] ?? UNKNOWN),
      );
      const chosen = scene.ways.map(([n]) =>
        svg("path", { class: "chosen", d: this.wires[n].path() }),
      );
      const isAlarming = (element) => element.matches(".down, .not-drained");
      return svg(
        "svg",
        { width, height, role: "img", "aria-label": "Switches and their links" },
        svg("g", {}, chosen),
        svg("g", {}, drawn.sort((a, b) => isAlarming(a) - isAlarming(b))),
        svg("g", {}, this.labels.map(label)),
        this.badges.map((each) => badge(each, entry(conditions.replicas, each.name) ?? UNKNOWN)),
        switches.map((each) =>
          this.switch(
            each,
            entry(conditions.switches, each.name) ?? UNKNOWN,
            scene.path.includes(each.name),
          ),
        ),
      );
    });
    const midway = isNewPath && this.nodes.get(scene.path[scene.path.length >> 1]);
    const { clientWidth, clientHeight } = this.element;
    if (midway) this.element.scrollTo(midway.x - clientWidth / 2, midway.y - clientHeight / 2);
  }

  // A network too large for the card is drawn larger, and scrolls.
  measure() {
    const side = Math.sqrt(this.points.size);
    const pitch = this.hasShortNames ? 38 : LAYER_LABEL_WIDTH;
    const [width, height] = this.isLayered ? [pitch * this.longestRow, 0] : [130 * side, 50 * side];
    const { clientWidth, clientHeight } = this.element;
    return [Math.max(clientWidth, width), Math.max(clientHeight, height)].map(Math.floor);
  }

  arrange(size) {
    this.size = size;
    const isCrowded = this.isLayered && size[0] < LAYER_LABEL_WIDTH * this.longestRow;
    this.isLabelled = this.points.size <= MAX_LABELLED && !isCrowded;
    this.placeSwitches(size);
    this.placeLinks();
    this.placeLabels(size);
  }

  placeSwitches([width, height]) {
    const points = [...this.points.values()];
    const span = [0, 1].map((axis) => Math.max(...points.map((point) => point[axis])));
    const gutter = this.isLayered && this.isLabelled ? 60 : 0;
    const room = [width - gutter - 2 * MARGIN.x, height - 2 * MARGIN.y];
    const fits = room.map((pixels, axis) => pixels / Math.max(span[axis], 1e-6));
    // Layers may fill the card. Other shapes stretch only a little, and stay recognisable.
    const stretch = this.isLayered ? Infinity : 1.3;
    const [sx, sy] = fits.map((fit) => Math.min(fit, stretch * Math.min(...fits)));
    const radius = this.hasShortNames ? RADIUS : 7;
    this.nodes = new Map(
      [...this.points].map(([name, [x, y]]) => [
        name,
        {
          x: (width - gutter) / 2 + (x - span[0] / 2) * sx,
          y: height / 2 + (y - span[1] / 2) * sy,
          radius,
          width: 2 * radius,
          height: 2 * radius,
        },
      ]),
    );
  }

  placeLinks() {
    const { links } = this.network.topology;
    const pairOf = (link) => JSON.stringify([link.a, link.b].sort());
    const totals = new Map();
    const places = links.map((link) => {
      const place = totals.get(pairOf(link)) ?? 0;
      totals.set(pairOf(link), place + 1);
      return place;
    });
    this.wires = links.map((link, n) => {
      const bow = (places[n] - (totals.get(pairOf(link)) - 1) / 2) * PARALLEL_GAP;
      return new Wire(this.nodes.get(link.a), this.nodes.get(link.b), link.a < link.b ? bow : -bow);
    });
  }

  placeLabels([width, height]) {
    const { topology, replicas, locations } = this.network;
    const { isLabelled } = this;
    const samples = (isLabelled ? this.wires : []).flatMap((wire) => {
      const length = Math.min(60, Math.ceil(wire.length / 5));
      return Array.from({ length }, (_, n) => ({ ...wire.at(n / length), width: 5, height: 5 }));
    });
    const room = new Room(width, height, [...this.nodes.values()], samples);
    this.badges = replicas
      .filter((name) => this.nodes.has(locations[name]))
      .map((name) => {
        const box = room.claim(this.nodes.get(locations[name]), widthOf(name, "600 11px") + 25, 18);
        return { name, box };
      })
      .filter(({ box }) => box);
    this.labels = (isLabelled ? topology.switches : [])
      .map(({ name, label: text }) => {
        if (this.hasShortNames && text === name) return {};
        const lines = linesOf(text);
        const longest = Math.max(...lines.map((line) => widthOf(line, "10.5px")));
        const side = this.points.get(name)[1] === 0 ? ABOVE : RIGHT;
        const sides = this.isLayered ? side : undefined;
        const box = room.claim(
          this.nodes.get(name),
          longest + 4,
          LINE_HEIGHT * lines.length,
          sides,
        );
        return { lines, box };
      })
      .filter(({ box }) => box);
  }

  // Each direction keeps to its right, as on a road.
  link(link, wire, booked, condition) {
    const isDown = condition.state === "down";
    const ways = [
      [link.a, link.b, wire],
      [link.b, link.a, wire.reversed()],
    ];
    const lines = ways.map(
      ([from, to], way) =>
        `${from} → ${to}: ${bandwidth(booked[way])} (${percent(booked[way] / link.capacity_bps)})`,
    );
    // Links often cross at their middles, so arrows keep away from there.
    const arrowAt = wire.length > 100 ? 0.7 : 0.5;
    const strands = ways.map(
      ([, , directed], way) =>
        booked[way] > 0 &&
        svg(
          "g",
          { class: `strand ${loadClass(booked[way] / link.capacity_bps)}` },
          svg("path", { d: directed.path(3) }),
          wire.length > 3 * RADIUS &&
            svg("polygon", { points: "6,-1 -5,-1 -5,7", transform: directed.frame(arrowAt, 3) }),
        ),
    );
    const about = `${bandwidth(link.capacity_bps)}, ${+link.delay_ms.toFixed(2)} ms`;
    return svg(
      "g",
      { class: classes("link", condition) },
      svg(
        "title",
        {},
        told(`${link.a}:${link.a_port} – ${link.b}:${link.b_port}`, condition),
        ["", about, ...(this.network.has_flows ? lines : [])].join("\n"),
      ),
      svg("path", { class: "target", d: wire.path() }),
      (isDown || !strands.every(Boolean)) && svg("path", { class: "wire", d: wire.path() }),
      strands,
      isDown &&
        svg("path", { class: "cross", d: "M-5 -5L5 5M-5 5L5 -5", transform: wire.frame(0.5) }),
      drainBadge(condition, wire.at(0.5)),
    );
  }

  switch({ name, label: text }, condition, isOnPath) {
    const { x, y, radius } = this.nodes.get(name);
    const hosts = this.network.topology.hosts.filter((host) => host.switch === name);
    const tone = TONES[condition.state];
    const corner = { x: x + 0.9 * radius, y: y - 0.9 * radius };
    return svg(
      "g",
      { class: classes(isOnPath ? "switch on-path" : "switch", condition), "data-key": name },
      svg(
        "title",
        {},
        told(text === name ? name : `${name} (${text})`, condition),
        hosts.length > 0 && `\nHosts: ${hosts.map((host) => host.name).join(", ")}`,
      ),
      condition.drain && svg("circle", { class: "halo", cx: x, cy: y, r: radius + 6 }),
      svg("circle", { class: "body", cx: x, cy: y, r: radius }),
      this.hasShortNames && svg("text", { x, y }, name),
      tone !== "good" &&
        svg(
          "g",
          { class: `mark ${tone}` },
          svg("circle", { cx: corner.x, cy: corner.y, r: 6 }),
          svg("text", corner, SIGNS[tone]),
        ),
      drainBadge(condition, { x, y: y - radius - 16 }),
    );
  }
}

// For a drain that is not done: what it is called, and its tone.
const DRAINS = {
  failed: ["drain failed", "bad"],
  unfinished: ["still draining", "warning"],
  unchecked: ["drain not known", "unknown"],
};

const classes = (kind, { state, drain }) =>
  [kind, state, drain && (drain === "done" ? "drained" : "not-drained")].filter(Boolean).join(" ");

const told = (name, { words, why, drain }) =>
  `${name}: ${words}${drain === "done" ? ", drained" : ""}${why && `\n${why}`}`;

function drainBadge({ drain }, { x, y }) {
  if (!DRAINS[drain]) return null;
  const [words, tone] = DRAINS[drain];
  return plate({ x, y, width: widthOf(words, "600 11px") + 12, height: 18 }, tone, words);
}

const plate = ({ x, y, width, height }, tone, words, title) =>
  svg(
    "g",
    { class: `badge ${tone}` },
    title && svg("title", {}, title),
    svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 4 }),
    svg("text", { x, y }, words),
  );

const label = ({ lines, box }) =>
  svg(
    "g",
    { class: "label" },
    lines.map((line, n) =>
      svg("text", { x: box.x, y: box.y + (n - (lines.length - 1) / 2) * LINE_HEIGHT }, line),
    ),
  );

function badge({ name, box }, condition) {
  const tone = TONES[condition.state];
  return plate(box, tone, `${SIGNS[tone]} ${name}`, told(`Replica ${name}`, condition));
}
