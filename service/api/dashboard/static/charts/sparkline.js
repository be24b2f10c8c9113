// A small line with no axes. It is plain SVG, so the list does not wait for plotly.

import { svg } from "../dom.js";
import { unwrapped } from "./circle.js";

/** Values on a `circle` are drawn without a jump where they come round. */
export function sparkline(given, circle) {
  let near;
  const values = given.map((value) => (Number.isFinite(value) ? (near = unwrapped(value, near, circle)) : value));
  const known = values.filter(Number.isFinite);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const y = (value) => (high > low ? 28 - (26 * (value / 2 - low / 2)) / (high / 2 - low / 2) : 15);
  const x = (at) => (100 * at) / Math.max(1, values.length - 1);
  // "h0" draws a point that has no neighbour as a dot.
  const step = (value, at) => `${Number.isFinite(values[at - 1]) ? "L" : "M"}${x(at).toFixed(1)},${y(value).toFixed(1)}h0`;
  const d = values.map((value, at) => (Number.isFinite(value) ? step(value, at) : "")).join("");
  return svg("svg", { class: "sparkline", viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": "true" }, svg("path", { d }));
}
