// Building elements. A string only ever becomes a text node or an attribute's value, never markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(2).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const shown = new WeakMap();

// Redraws only when `data` has changed.
export function show(parent, data, build) {
  const text = JSON.stringify(data);
  if (shown.get(parent) === text) return;
  shown.set(parent, text);
  const focused = parent.contains(document.activeElement) && document.activeElement;
  patch(parent, html("div", {}, build(data)));
  // An element that is moved loses the focus. That of one which is gone passes to its list.
  if (!focused || focused === document.activeElement) return;
  const heir = focused.isConnected ? focused : parent.closest("[tabindex]");
  heir?.focus({ preventScroll: true });
}

// Makes the children of `parent` like those of `model`. Nodes stay wherever they can, and so the
// selection, the focus and the scroll position do. Rows that come and go need a data-key.
function patch(parent, model) {
  const present = new Map(identified(parent));
  const wanted = identified(model).map(([id, node]) => {
    const kept = present.get(id);
    present.delete(id);
    if (kept) update(kept, node);
    return kept ?? node;
  });
  for (const node of present.values()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function identified(parent) {
  const seen = new Map();
  return [...parent.childNodes].map((node) => {
    const kind = `${node.nodeName} ${node.dataset?.key ?? ""}`;
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    return [`${seen.get(kind)} ${kind}`, node];
  });
}

function update(node, model) {
  if (node.isEqualNode(model)) return;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = model.data;
    return;
  }
  // It is the viewer who opens and closes a <details>.
  for (const name of node.getAttributeNames()) {
    if (name !== "open" && !model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) node.setAttribute(name, value);
  patch(node, model);
}

export const showText = (parent, text) => show(parent, text, () => text);

export const SIGNS = { good: "✓", warning: "!", bad: "✕", note: "•", unknown: "?" };
// For the condition of a replica, a switch or a link.
export const TONES = {
  up: "good",
  impaired: "warning",
  unguarded: "bad",
  down: "bad",
  unknown: "unknown",
};
export const UNKNOWN = { state: "unknown", words: "not known", why: "" };
export const NONE = "–";

// Names are users' text, and may be those of an object's own methods.
export const entry = (object, name) => (Object.hasOwn(object, name) ? object[name] : undefined);

// Every tone has a sign as well as a colour.
export const sign = (tone) =>
  html("span", { class: `sign ${tone}`, "aria-hidden": true }, SIGNS[tone]);

export const condition = ({ state, words, why }) =>
  html("span", { title: why }, sign(TONES[state]), words);

export const whole = (number) => Math.round(number).toLocaleString("en");
export const rounded = (number) => (number >= 100 ? whole(number) : `${+number.toPrecision(3)}`);
export const rate = (number) => (number == null ? NONE : rounded(+number.toFixed(1)));
export const counted = (number, one, many = `${one}s`) =>
  `${whole(number)} ${number === 1 ? one : many}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

// With the day, unless that is today.
export function date(seconds) {
  const day = new Date(seconds * 1000).toLocaleDateString("sv");
  return day === new Date().toLocaleDateString("sv") ? clock(seconds) : `${day} ${clock(seconds)}`;
}

export function percent(share) {
  if (share > 0 && share < 0.01) return "<1%";
  return share > 0.99 && share < 1 ? ">99%" : `${Math.round(100 * share)}%`;
}

export function bandwidth(bps) {
  const power = Math.max(0, Math.min(5, Math.floor(Math.log10(bps) / 3)));
  return `${rounded(bps / 1000 ** power)} ${["", "k", "M", "G", "T", "P"][power]}bit/s`;
}
