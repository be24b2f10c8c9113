// Alarms on a chart over time: a tinted stretch while one was raised, and a threshold's line.

import { colour } from "../theme.js";
import { asText } from "./plot.js";

const MOST_MARKS = 200;

/** Intervals [from, to], with those that overlap joined, in order. */
export function joined(intervals) {
  const result = [];
  for (const [from, to] of intervals.toSorted(([a], [b]) => (a === b ? 0 : a - b))) {
    const last = result.at(-1);
    if (last && from <= last[1]) last[1] = Math.max(last[1], to);
    else result.push([from, to]);
  }
  return result;
}

/** `episodes` are {name, from, to}, whose ends may be infinite, and `limits` are {name, value}. */
export function alarmTraces({ episodes, limits }, [left, right], end, [low, high]) {
  const seen = episodes.filter(({ from, to }) => from <= right && to >= left);
  const stretches = joined(seen.map(({ from, to }) => [Math.max(from, left), Math.min(to, right)]));
  const starts = seen.filter(({ from }) => from >= left).sort((a, b) => a.from - b.from).slice(-MOST_MARKS);
  const lines = limits.filter(({ value }) => value >= low && value <= high);
  return {
    behind: stretches.length && {
      name: "Alarm",
      x: stretches.flatMap(([from, to]) => [from, from, to, to, null]),
      y: stretches.flatMap(() => [low, high, high, low, null]),
      mode: "none",
      fill: "toself",
      fillcolor: colour("bad", 0.11),
      hoverinfo: "skip",
    },
    limits: lines.length && {
      name: "Limit",
      x: lines.flatMap(() => [left, end, null]),
      y: lines.flatMap(({ value }) => [value, value, null]),
      text: lines.flatMap(({ name }) => [asText(name), "", ""]),
      mode: "lines+text",
      textposition: "top right",
      textfont: { color: colour("bad") },
      line: { color: colour("bad", 0.7), width: 1, dash: "dash" },
      hoverinfo: "skip",
    },
    // A stretch may be too short to see.
    starts: starts.length && {
      name: "Raised",
      x: starts.map(({ from }) => from),
      y: starts.map(() => high),
      text: starts.map(({ name }) => asText(name)),
      mode: "markers",
      marker: { symbol: "diamond", size: 9, color: colour("bad") },
      hovertemplate: "%{text}",
      cliponaxis: false,
    },
  };
}
