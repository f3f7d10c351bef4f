// A hosted app's switches, and the rules of the one that is chosen.

import { UNKNOWN, byId, clock, condition, counted, entry, html, rate } from "./dom.js";
import { show, showText, whole } from "./dom.js";
import { choosable, onChoice } from "./rows.js";

// Each rate, and whether a narrow window leaves it out.
const COLUMNS = { received: 0, packet_ins: 1, sent: 0, flow_mods: 1, packet_outs: 1 };

export class SwitchList {
  constructor(onChange) {
    this.onChange = onChange;
    // Until the viewer chooses a switch, the server takes the first.
    this.query = { switch: "", filter: byId("rule-filter").value };
    onChoice(byId("switches"), (name) => this.want({ switch: name }));
    byId("rule-filter").addEventListener("input", (event) =>
      this.want({ filter: event.target.value }),
    );
  }

  want(change) {
    Object.assign(this.query, change);
    this.onChange();
  }

  show({ switches }, conditions, rates, page) {
    byId("no-switches").hidden = switches.length > 0;
    show(byId("switches"), [switches, conditions, rates, page.switch], () =>
      switches.map(({ name, label }) =>
        choosable(
          { key: name, isChosen: name === page.switch, isTabStop: name === page.switch },
          [name, label !== name && html("span", { class: "aside" }, ` ${label}`)],
          html("td", {}, condition(entry(conditions, name) ?? UNKNOWN)),
          ...Object.entries(COLUMNS).map(([kind, isOptional]) =>
            html(
              "td",
              { class: isOptional ? "number optional" : "number" },
              rate(entry(rates, name)?.[kind]),
            ),
          ),
        ),
      ),
    );
    showRules(page);
  }
}

function showRules(page) {
  const { time, problem, total, matching, rules } = page;
  showText(byId("rules-title"), page.switch ? `Rules of ${page.switch}` : "Rules");
  const first = rules.length < matching ? `The first ${rules.length} of ` : "";
  const some = matching < total ? `${whole(matching)} matching, of ` : "";
  const source = `${first}${some}${counted(total, "rule")}, on its guard's word at ${clock(time)}`;
  showText(byId("rules-source"), time && !problem ? source : "");
  byId("no-rules").hidden = rules.length > 0;
  showText(byId("no-rules"), whyEmpty(page));
  const cell = (name, number) => html("td", { class: "number", "data-name": name }, number);
  const code = (name, text) => html("td", { "data-name": name }, html("code", {}, text));
  show(byId("rules"), rules, () =>
    rules.map(({ table, priority, match, actions, packets }) =>
      html(
        "tr",
        { "data-key": `${table} ${priority} ${match}` },
        cell("table", table),
        cell("priority", priority),
        code("match", match || "any"),
        code("actions", actions),
        cell("packets", whole(packets)),
      ),
    ),
  );
}

function whyEmpty({ switch: name, time, problem, total }) {
  if (!name) return "There is no switch.";
  if (problem) return `Not known: ${problem}.`;
  if (!time) return "Reading them…";
  return total ? "No rule matches." : "It has no rules.";
}
