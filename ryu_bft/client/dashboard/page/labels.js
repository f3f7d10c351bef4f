// Finds room on the map for labels. A box is a centre with a width and a height, in pixels.

const DIRECTIONS = [
  [0, 1],
  [0, -1],
  [1, 0],
  [-1, 0],
  [1, 1],
  [-1, 1],
  [1, -1],
  [-1, -1],
];
const LINE_LENGTH = 12;
const LABEL_LENGTH = 26;

const overlap = (a, b) =>
  2 * Math.abs(a.x - b.x) < a.width + b.width && 2 * Math.abs(a.y - b.y) < a.height + b.height;

export class Room {
  // `taken` are boxes to stay off. `wires` are points along the links, to avoid where possible.
  constructor(width, height, taken, wires) {
    Object.assign(this, { width, height, taken, wires });
  }

  // The best free box beside `anchor`, which is then taken; null if there is none.
  claim(anchor, width, height, directions = DIRECTIONS) {
    const reach = 2 * (anchor.radius + width);
    const around = { ...anchor, width: reach + 40, height: reach + 40 };
    const taken = this.taken.filter((box) => overlap(box, around));
    const wires = this.wires.filter((point) => overlap(point, around));
    let best = null;
    for (const extra of [2, 9]) {
      directions.forEach(([dx, dy], preference) => {
        const gap = (anchor.radius + extra) * (dx && dy ? 0.75 : 1);
        const x = anchor.x + dx * (gap + width / 2);
        const box = { x, y: anchor.y + dy * (gap + height / 2), width, height };
        const others = taken.filter((other) => other !== anchor);
        if (!this.holds(box) || others.some((other) => overlap(box, other))) return;
        box.cost =
          wires.filter((point) => overlap(point, box)).length + preference / 20 + extra / 4;
        if (!best || box.cost < best.cost) best = box;
      });
    }
    if (best) this.taken.push(best);
    return best;
  }

  holds({ x, y, width, height }) {
    return Math.min(x, this.width - x) >= width / 2 && Math.min(y, this.height - y) >= height / 2;
  }
}

// One line, or two if the label is long and has a space.
export function linesOf(label) {
  const letters = [...label];
  const text =
    letters.length > LABEL_LENGTH ? `${letters.slice(0, LABEL_LENGTH).join("")}…` : label;
  const spaces = [...text.matchAll(/ /g)].map((match) => match.index);
  if (text.length <= LINE_LENGTH || !spaces.length) return [text];
  const [cut] = spaces.sort(
    (a, b) => Math.abs(2 * a - text.length) - Math.abs(2 * b - text.length),
  );
  return [text.slice(0, cut), text.slice(cut + 1)];
}

const ruler = document.createElement("canvas").getContext("2d");

export function widthOf(text, font) {
  ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}
