// Whether a stream is doing well, in plain words. The server judges; this says it.

import { h, write } from "./dom.js";
import { moment, sentence, words } from "./format.js";

export const RECENT = 100;
const RARE = 0.001;

const STATUSES = new Map([
  ["healthy", ["Healthy", "good"]],
  ["waiting", ["Waiting", "none"]],
  ["poor_fit", ["Poor fit", "warn"]],
  ["warning", ["Needs a look", "warn"]],
  ["missing", ["No values", "bad"]],
  ["silent", ["Silent", "bad"]],
  ["alarm", ["Alarm", "bad"]],
  ["damaged", ["Damaged", "bad"]],
]);

const WARNINGS = new Map([
  ["degenerate", "Too few particles agreed with a reading"],
  ["impossible_observation", "A reading was impossible for the model"],
  ["invalid_reading", "A reading was outside the valid values"],
  ["invalid_particles", "Some particles met a value that the model cannot use"],
  ["ode_inaccurate", "The differential equations need finer steps"],
  ["angle_not_circular", "An angle is read as if it did not come round"],
  ["angle_in_degrees", "An angle looks like degrees, not radians"],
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

/** Puts a stream's health in a badge, and returns the reason, with its times in the page's zone. */
export function showHealth(badge, { health, error }) {
  const { status, message } = error ? { status: "damaged", message: error.detail } : health;
  write(badge, ...(STATUSES.get(status) ?? [words(status), "warn"]));
  return (badge.title = message.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, moment));
}
