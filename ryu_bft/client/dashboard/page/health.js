// The header, and the list of problems. The verdict is the cluster's, and is only shown here.

import { byId, clock, counted, html, show, sign, whole } from "./dom.js";

const STATES = { ok: ["good", "OK"], degraded: ["warning", "Degraded"], down: ["bad", "Down"] };
const SEVERITY_TONES = { risk: "warning", loss: "bad", outage: "bad" };
// More problems of one kind than this are folded.
const UNFOLDED = 2;

// Without a verdict, `doubt` says why there is none.
export function showHealth(health, doubt) {
  const problems = health?.problems ?? [];
  const [tone, word] = health ? STATES[health.state] : ["unknown", "Not known"];
  const found = problems.length ? counted(problems.length, "problem") : "no problem found";
  const words = `${word}: ${health ? found : doubt.title.toLowerCase()}`;
  byId("health").className = tone;
  show(byId("health"), words, () => [sign(tone), words]);
  byId("problems").className = `card ${tone}`;
  byId("problems").hidden = !problems.length;
  show(byId("problem-list"), problems, () =>
    [...Map.groupBy(problems, (each) => each.kind).values()].flatMap((alike) =>
      alike.length > UNFOLDED ? item(...alike) : alike.map((each) => item(each)),
    ),
  );
  return word;
}

const item = ({ kind, name, severity, summary, effect, remedy }, ...others) =>
  html(
    "li",
    { "data-key": `${kind} ${name}` },
    sign(SEVERITY_TONES[severity]),
    html("span", {}, withHeadline(summary)),
    html("p", {}, effect),
    html("p", { class: "muted" }, withCommands(remedy)),
    others.length > 0 &&
      html(
        "details",
        {},
        html(
          "summary",
          {},
          `Likewise ${whole(others.length)} more: ${others.map((each) => each.name).join(", ")}`,
        ),
        others.map((each) => html("p", { "data-key": each.name }, each.summary)),
      ),
  );

function withHeadline(summary) {
  const [headline] = summary.split(" (");
  return [html("strong", {}, headline), summary.slice(headline.length)];
}

const withCommands = (text) =>
  text.split("`").map((piece, n) => (n % 2 ? html("code", {}, piece) : piece));

// `time` is that of the last reading.
export function showDoubt(doubt, time) {
  document.body.classList.toggle("stale", Boolean(doubt));
  byId("problem").hidden = !doubt?.detail;
  show(
    byId("problem"),
    [doubt, doubt && time],
    () =>
      doubt?.detail && [
        html("strong", {}, `${doubt.title}. `),
        time ? `What follows is from ${clock(time)}. Trying again.` : "Trying again.",
        html("pre", {}, doubt.detail),
      ],
  );
}
