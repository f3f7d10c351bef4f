// Building elements. A string only ever becomes a text node or an attribute's value, never markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const shown = new WeakMap();

// Redraws only when `data` has changed, and keeps the focus on the element with the same data-key.
export function show(parent, data, build) {
  const text = JSON.stringify(data);
  if (shown.get(parent) === text) return;
  shown.set(parent, text);
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.replaceChildren();
  fill(parent, {}, [build(data)]);
  if (!focused) return;
  const keyed = [...parent.querySelectorAll("[data-key]")];
  keyed.find((each) => each.dataset.key === focused)?.focus({ preventScroll: true });
}

export const showText = (parent, text) => show(parent, text, () => text);

export const TONES = { active: "good", slow: "warning", suspected: "warning", convicted: "bad" };
export const SIGNS = { good: "✓", warning: "!", bad: "✕", note: "•" };

// Every tone has a sign as well as a colour.
export const sign = (tone) =>
  html("span", { class: `sign ${tone}`, "aria-hidden": true }, SIGNS[tone]);

export const whole = (number) => Math.round(number).toLocaleString("en");
export const rounded = (number) => (number >= 100 ? whole(number) : `${+number.toPrecision(3)}`);
export const counted = (number, one, many = `${one}s`) =>
  `${whole(number)} ${number === 1 ? one : many}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

export function percent(share) {
  if (share > 0 && share < 0.01) return "<1%";
  return share > 0.99 && share < 1 ? ">99%" : `${Math.round(100 * share)}%`;
}

export function bandwidth(bps) {
  const power = Math.max(0, Math.min(5, Math.floor(Math.log10(bps) / 3)));
  return `${rounded(bps / 1000 ** power)} ${["", "k", "M", "G", "T", "P"][power]}bit/s`;
}
