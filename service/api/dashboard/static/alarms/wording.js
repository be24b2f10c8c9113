// A config's alarms, in words for someone who knows the plant and no statistics.

import { figure } from "../format.js";

export const USUAL_PROBABILITY = 0.95;
export const TIME_UNITS = { ms: "millisecond", s: "second", min: "minute", h: "hour", d: "day" };

export const isThreshold = ({ when }) => when === "above" || when === "below";
export const percent = (probability) => `${figure(100 * probability, 12)}%`;

/** The quantity or channel that an alarm is on; undefined if it is on the stream as a whole. */
export function subject(rule, { outline }) {
  return rule.of?.replaceAll(" ", "") ?? (isThreshold(rule) ? outline.quantities[0]?.name : undefined);
}

export const unitOf = (name, { outline }) => outline.quantities.find((each) => each.name === name)?.unit;

/** A duration as its number and a key of `TIME_UNITS`, which is "" if it counts in plain `t`. */
export function durationParts(given, clockUnit) {
  if (typeof given === "number") return [String(given), clockUnit];
  return /^([\d.]+) ?(\w+)$/.exec(given).slice(1);
}

/** What a bare number of time means. Silence goes by the server's clock, whatever `t` is. */
export const clockUnit = (when, { config }, dated) => (dated || when === "silent" ? config.time_unit : "");

function duration(given, clockUnit) {
  const [number, unit] = durationParts(given, clockUnit);
  const plural = Number(number) === 1 ? "" : "s";
  return unit ? `${number} ${TIME_UNITS[unit]}${plural}` : `${number} unit${plural} of t`;
}

/** When the alarm is raised, as a sentence. */
export function describe(rule, stream, dated) {
  const name = subject(rule, stream);
  const span = (key) => duration(rule[key], clockUnit(rule.when, stream, dated));
  if (rule.when === "unusual") return `When ${name ?? "the stream"} does something that it has not done before.`;
  if (rule.when === "stuck") return `When ${name ?? "a reading"} keeps the same value for ${rule.for ? span("for") : "far longer than it ever has"}.`;
  if (rule.when === "silent") return `When no valid reading arrives for ${rule.for ? span("for") : "far longer than usual"}.`;
  return [
    `When ${name} is ${rule.when} ${[figure(rule.value, 12), unitOf(name, stream)].filter(Boolean).join(" ")}`,
    rule.within && `, or is expected to get there within ${span("within")}`,
    rule.for && `${rule.within ? ", and that has held" : ""} for ${span("for")}`,
    (rule.probability ?? USUAL_PROBABILITY) !== USUAL_PROBABILITY && ` (${percent(rule.probability)} sure)`,
    ".",
  ].filter(Boolean).join("");
}
