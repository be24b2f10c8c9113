// Two states that are a position, seen from above.

import { colour } from "../theme.js";
import { asText, Plot } from "./plot.js";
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
    const rows = Array.from({ length: to - from }, (_, at) => from + at).filter((row) => seqs[row] % stride === 0 || row === to - 1);
    const path = (keys) => {
      const [x, y] = keys.map((key) => series.column(key));
      // A merged reading has no estimate at its own time, and that is no break in the track.
      return rows.filter((row) => !(merged[row] && Number.isNaN(x[row]))).map((row) => (Number.isFinite(x[row] + y[row]) ? { x: x[row], mean: y[row] } : null));
    };
    const track = path(this.names.map((name) => `state.${name}.mean`));
    const fixes = this.channels && line(path(this.channels.map((name) => `observed.${name}.value`)), "Reading");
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
    ].filter(Boolean), { xaxis: axis(this.names[0]), yaxis: { ...axis(this.names[1]), scaleanchor: "x" }, hovermode: false });
  }
}
