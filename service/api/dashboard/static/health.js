// Whether a stream is doing well, in plain words.

import { h } from "./dom.js";
import { counted, sentence, words } from "./format.js";

export const RECENT = 100;
const RARE = 0.001;

const WARNINGS = new Map([
  ["degenerate", "Too few particles agreed with a reading"],
  ["impossible_observation", "A reading was impossible for the model"],
  ["invalid_reading", "A reading was outside the valid values"],
  ["time_outlier", "A reading with a wrong time was taken back"],
  ["gap_too_long", "The filter restarted after a long gap"],
  ["parameters_collapsed", "The learned values may be overconfident"],
  ["grid_inaccurate", "The readings are too far out for an exact estimate"],
  ["not_converged", "The learned values have not settled"],
]);

export const warningBox = ({ code, message }, aside = "", tone = "warn") =>
  h("div.message", { "data-tone": tone }, h("h3", WARNINGS.get(code) ?? words(code), h("span.soft.small", aside)), h("p.small", sentence(message)));

/** A reading that the model would expect less than about once in a thousand. */
export function isSurprising({ value, predicted, sd, tail_probability: tail }, estimate) {
  if (value === null) return false;
  if (tail != null) return tail < RARE;
  // A count of 1 where 0.05 was expected is many sds out, and yet not rare.
  if (Number.isInteger(value) && estimate.loglik_increment > Math.log(RARE) && !estimate.warnings.length) return false;
  return predicted !== null && sd !== null && Math.abs(value - predicted) > 3.5 * sd;
}

/** For the list, which has only the latest estimate. */
export function glance({ error, estimate, plan }) {
  if (error) return { tone: "bad", label: "Damaged" };
  if (!estimate) return { tone: "none", label: "Waiting" };
  if (estimate.warnings.length) return { tone: "warn", label: "Needs a look" };
  const readings = plan.filter === "change_points" ? [] : Object.values(estimate.observed);
  if (readings.some((each) => isSurprising(each, estimate))) return { tone: "warn", label: "Surprised" };
  return { tone: "good", label: "Healthy" };
}

/** For a stream's page, from its recent readings. */
export function verdict(series) {
  if (!series.length) return { tone: "none", label: "Waiting", text: "No readings yet." };
  const recent = (key) => series.column(key).slice(-RECENT);
  const total = (key) => recent(key).reduce((sum, flag) => sum + (flag > 0), 0);
  const seen = recent("seq").length;
  const last = seen === 1 ? "the only reading" : `the last ${counted(seen, "reading")}`;
  const [warned, surprises] = [total("warned"), total("surprised")];
  if (warned) {
    return { tone: "warn", label: "Needs a look", text: `${counted(warned, "warning")} in ${last}; see below.` };
  }
  if (surprises > Math.max(2, 0.1 * seen)) {
    return { tone: "warn", label: "Poor fit", text: `${surprises} of ${last} surprised the model. It may not suit this data.` };
  }
  return { tone: "good", label: "Healthy", text: `${surprises ? counted(surprises, "surprise") : "No surprises"} in ${last}.` };
}
