// How a stream is filtered, in plain words.

import { bullets, h, table } from "../dom.js";
import { count } from "../format.js";
import { arrayOf, byArray, shapeOf } from "./arrays.js";

const FILTERS = new Map([
  ["kalman", "The estimate is worked out by formula, with a Kalman filter."],
  ["grid", "The estimate is worked out by weighing every value that the state can take."],
  ["rao_blackwell", "Part of the estimate is worked out by formula, and the rest by simulation."],
  ["guided", "Each guess is steered towards the new reading, then judged by how well it explains it."],
  ["change_points", "Each guess is a history of the rate, with changes added, moved and removed as events come."],
  ["auxiliary", "Guesses that foresee the new reading best are the ones carried forward."],
]);

export function planInWords({ filter, learning = "", particles, parameters = {}, adopted }) {
  const learned = [...byArray(Object.keys(parameters)).keys()];
  return [
    learning.includes("replay")
      ? `It keeps ${count(particles)} guesses at what is unknown, and favours those that explain all the readings best.`
      : particles > 1
      ? `It keeps ${count(particles)} guesses, called particles, and favours those that explain the readings best.`
      : "It needs no cloud of particles: one calculation gives each estimate.",
    FILTERS.get(filter),
    learned.length && `It learns ${new Intl.ListFormat("en-GB").format(learned)} from the readings as they come.`,
    adopted && `After reading ${count(adopted.seq)} it took up the result of an analysis (${adopted.kind}).`,
  ].filter(Boolean);
}

const ones = ([size, ...rest]) => (size ? `[${Array(size).fill(ones(rest)).join(", ")}]` : "1");
export const exampleReading = (names) => `{${[...byArray(names)].map(([name, elements]) => `"${name}": ${ones(shapeOf(elements))}`).join(", ")}}`;

/** The opening comment of a model's text. */
export const description = ({ source = "" }) => source.match(/^\s*#+[ \t]*(.*)/)?.[1] ?? "";

/** The comment beside the statement that defines `name`. */
export function remarkOn(name, { source }) {
  const statements = source.matchAll(/^[ \t]*(?:param|state|report|ode|total)[ \t]+([^\s~=[]+)[^#;\n]*#[ \t]*(.*)/gm);
  return [...statements].find(([, defined]) => defined === arrayOf(name))?.[2];
}

export function planCard({ plan, config }) {
  const { source, tables, ...settings } = config;
  const shown = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  return h("div.card.stack",
    bullets(planInWords(plan)),
    h("details", h("summary", "For statisticians"),
      h("div.stack.tight", h("p", `Filter: ${plan.filter}. Learning: ${plan.learning}.`), h("div.soft", bullets(plan.reasons)))),
    h("details", h("summary", "The model and its settings"),
      h("div.stack.tight",
        h("pre", { tabindex: 0 }, source),
        table(["Setting", "Value"], Object.entries(settings).map(([key, value]) => [key, shown(value)])))));
}
