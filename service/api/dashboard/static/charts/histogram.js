// Weighted draws as bars.

import { colour } from "../theme.js";

const BINS = 36;

/** The values between which all but the outermost thousandth of the weight lies. */
export function bulk(values, weights) {
  const order = [...values.keys()].filter((at) => Number.isFinite(values[at])).sort((a, b) => values[a] - values[b]);
  const total = order.reduce((sum, at) => sum + weights[at], 0);
  const edge = (indices, seen = 0) => values[indices.find((at) => (seen += weights[at]) > total / 1000)];
  return [edge(order), edge(order.reverse())];
}

/** Each bar's height is its share of the weight. Small whole numbers get a bar each. */
export function histogram(values, weights, name, tint, [low, high] = bulk(values, weights)) {
  const whole = high - low <= BINS && values.every(Number.isInteger);
  const width = whole ? 1 : (high - low) / (BINS - 1) || Math.abs(low) / 100 || 1;
  const shares = new Array(Math.round((high - low) / width) + 1 || 0).fill(0);
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  values.forEach((value, at) => {
    const bin = Math.round(((value ?? NaN) - low) / width);
    if (bin >= 0 && bin < shares.length) shares[bin] += weights[at] / total;
  });
  const x = shares.map((_, bin) => low + bin * width);
  return { type: "bar", name, x, y: shares, width: 0.88 * width, marker: { color: colour(tint, 0.6) }, hovertemplate: "%{x:.5~g}: %{y:.1%}<extra></extra>" };
}

export const HISTOGRAM_LAYOUT = { yaxis: { tickformat: ".0%", rangemode: "tozero" } };
