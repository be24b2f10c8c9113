// Two states that are a position, seen from above.

import { colour } from "../theme.js";
import { wrappedTicks } from "./circle.js";
import { asText, Plot } from "./plot.js";
import { extent } from "./range.js";
import { line } from "./traces.js";

const MOST_POINTS = 1200;

export class Track extends Plot {
  /** `names` are the two states, and `channels` those that read them, if any do. */
  constructor(names, channels) {
    super({ title: "Track", note: `${names.join(" and ")}, seen from above`, large: true });
    Object.assign(this, { names, channels });
    this.element.classList.add("track");
    this.legend([channels && ["dot", "Readings"], ["solid", "Estimated track"], ["band", "Now (± 2 sd)"]]);
  }

  async draw({ series, from, to }) {
    const stride = Math.ceil((to - from) / MOST_POINTS);
    const [seqs, merged] = ["seq", "merged"].map((key) => series.column(key));
    const rows = Array.from({ length: to - from }, (_, at) => from + at).filter((row) => (series.thinned ? row : seqs[row]) % stride === 0 || row === to - 1);
    const path = (keys) => {
      const [x, y] = keys.map((key) => series.column(key));
      // A merged reading has no estimate at its own time, and that is no break in the track.
      return rows.filter((row) => !(merged[row] && Number.isNaN(x[row]))).map((row) => (Number.isFinite(x[row] + y[row]) ? { x: x[row], mean: y[row] } : null));
    };
    const track = path(this.names.map((name) => `state.${name}.mean`));
    const [xs, ys] = ["x", "mean"].map((axis) => extent(track.map((point) => point?.[axis])));
    // A degree of longitude is shorter than one of latitude.
    const stretch = this.names[0].startsWith("lon") ? 1 / Math.max(Math.cos(((ys[0] + ys[1]) * Math.PI) / 360) || 1, 0.01) : 1;
    const reach = Math.max(xs[1] - xs[0], ys[1] - ys[0]);
    const flags = (this.channels ?? []).map((name) => series.column(`observed.${name}.surprising`));
    // A fix at 0, 0 would shrink the track to a dot.
    const isLost = ({ x, mean: y }, row) => flags.some((flag) => flag[row] > 0) && Math.max(xs[0] - x, x - xs[1], ys[0] - y, y - ys[1]) > reach;
    const readings = this.channels && path(this.channels.map((name) => `observed.${name}.value`));
    const fixes = readings && line(readings.map((fix, at) => (fix && isLost(fix, rows[at]) ? null : fix)), "Reading");
    const [dx, dy] = this.names.map((name) => 2 * series.column(`state.${name}.sd`)[to - 1]);
    const now = track.at(-1);
    const ring = now && Array.from({ length: 33 }, (_, at) => ({ x: now.x + dx * Math.cos((at * Math.PI) / 16), mean: now.mean + dy * Math.sin((at * Math.PI) / 16) }));
    const axis = (name) => ({ title: { text: asText(name), standoff: 4, font: { size: 11 } }, automargin: true, showgrid: true, showline: false });
    await this.render([
      fixes && { ...fixes, mode: "markers", marker: { color: colour("dots", 0.5), size: 3.5 } },
      line(track, "Track", { width: 1.3, opacity: 0.5 }),
      line(track.slice(-40), "Lately", { width: 2.4 }),
      ring && { ...line(ring, "Range"), mode: "none", fill: "toself", fillcolor: colour("accent", 0.25) },
      now && line([now], "Now"),
    ].filter(Boolean), {
      xaxis: { ...axis(this.names[0]), ...wrappedTicks(xs, series.circles.get(`state.${this.names[0]}`), 6) },
      yaxis: { ...axis(this.names[1]), scaleanchor: "x", scaleratio: stretch },
      hovermode: false,
    });
  }
}
