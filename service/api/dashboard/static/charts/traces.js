// plotly traces of a path: a list of {x, mean, sd} points, in which null is a break.

import { colour } from "../theme.js";

const finite = (value) => (Number.isFinite(value) ? value : null);
const HOVER = "%{y:.6~g}";

export function line(path, name, { tint = "accent", width = 2, dash, opacity = 1 } = {}) {
  return {
    name,
    x: path.map((point) => point?.x ?? null),
    y: path.map((point) => finite(point?.mean)),
    mode: path.length === 1 ? "markers" : "lines",
    line: { color: colour(tint, opacity), width, dash },
    marker: { color: colour(tint), size: 7 },
    hovertemplate: HOVER,
  };
}

/** `sds` either side of the mean, within any bounds. Each unbroken stretch is a shape of its own. */
export function band(path, sds, tint, opacity, [low, high] = []) {
  const [x, y] = [[], []];
  let stretch = [];
  for (const point of [...path, null]) {
    if (Number.isFinite(point?.mean + point?.sd)) stretch.push(point);
    else if (stretch.length) {
      for (const side of [sds, -sds]) {
        for (const each of stretch.reverse()) {
          x.push(each.x);
          y.push(Math.min(high ?? Infinity, Math.max(low ?? -Infinity, each.mean + side * each.sd)));
        }
      }
      x.push(null);
      y.push(null);
      stretch = [];
    }
  }
  return { name: "Range", x, y, mode: "none", fill: "toself", fillcolor: colour(tint, opacity), hoverinfo: "skip" };
}

/** A value beyond `range` is drawn at its edge, as an arrow. */
export function dots(points, name, [low, high], marker) {
  const inset = 0.025 * (high - low);
  const beyond = ({ mean }) => (mean > high ? "triangle-up" : mean < low ? "triangle-down" : null);
  return {
    name,
    x: points.map(({ x }) => x),
    y: points.map(({ mean }) => (mean > high ? high - inset : mean < low ? low + inset : mean)),
    customdata: points.map(({ mean }) => mean),
    mode: "markers",
    marker: { ...marker, symbol: points.some(beyond) ? points.map((point) => beyond(point) ?? "circle") : "circle" },
    hovertemplate: "%{customdata}",
  };
}

/** A tick at each point's x, along the height `y`. */
export function rug(points, name, y, color) {
  const marker = { symbol: "line-ns", size: 7, line: { color, width: 1 } };
  return { name, x: points.map(({ x }) => x), y: points.map(() => y), mode: "markers", marker, hoverinfo: "skip", cliponaxis: false };
}
