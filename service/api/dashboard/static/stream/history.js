// A stretch of a stream's stored history, which the server thins to a number of rows.

import { call, streamPath } from "../api.js";
import { Series } from "./series.js";

// The years that RFC 3339 can write.
const [EARLIEST, LATEST] = [Date.parse("0001-01-02T00:00:00Z"), Date.parse("9999-12-31T00:00:00Z")];

/** The rows from x = `from` to `to`, either of which may be infinite, with room for `spare` more. */
export async function readHistory({ id, outline }, dated, [from, to], points, spare = 0) {
  const spelled = (x) => (dated ? new Date(Math.min(LATEST, Math.max(EARLIEST, x))).toISOString() : x);
  const ends = Object.entries({ from, to }).filter(([, x]) => Number.isFinite(x)).map(([key, x]) => [key, spelled(x)]);
  const { estimates } = await call("GET", `${streamPath(id)}/estimates`, { query: [...ends, ["points", points], ["limit", points]] });
  const series = new Series(estimates.length + spare + 1, outline);
  series.load(estimates);
  return series;
}
