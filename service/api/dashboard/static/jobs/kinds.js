// The kinds of job, named by what they answer. One that is not here keeps the server's name.

const TITLES = new Map([
  ["smooth", "Smooth the past"],
  ["rate", "Find when the rate changed"],
  ["pmmh", "Fit the constants, with their uncertainty"],
  ["em", "Find the best-fitting constants"],
  ["score", "Find the best-fitting constants"],
  ["pgas", "Fit the constants and the path together"],
  ["particle_gibbs", "Fit the constants and the path together"],
  ["smc2", "Fit the constants, and score the model"],
  ["temper", "Fit the constants, and score the model"],
  ["optimize", "Find the most probable constants"],
  ["likelihood", "Measure how well the model fits"],
  ["rare_event", "Estimate the chance of a rare event"],
]);

export const titleOf = (kind) => (TITLES.has(kind) ? `${TITLES.get(kind)} (${kind})` : kind);

/** The most useful first. */
export function inOrder(kinds) {
  const rank = ({ name }) => [...TITLES.keys(), name].indexOf(name);
  return [...kinds].sort((a, b) => rank(a) - rank(b));
}

/** These run at given values of the parameters, and fit none. */
export const holdsParameters = (kind) => kind === "smooth" || kind === "likelihood";
