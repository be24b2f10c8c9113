// Charts over time. Each draws a `scene`: the series, the rows and range in view, and overlays.

import { position } from "../format.js";
import { fromWallClock, wallClock } from "../zone.js";
import { Plot } from "./plot.js";
import { thin } from "./thin.js";

const TOUCH = matchMedia("(pointer: coarse)");

export class Timeline extends Plot {
  #listening = false;

  /** The rows of a column that are worth drawing at this width. */
  rows({ series, from, to }, key, pixels = 3) {
    const seqs = series.column("seq");
    const share = (start, end) => (series.thinned && (seqs[end - 1] - seqs[start]) / (seqs[to - 1] - seqs[from])) || 1;
    const part = (start, end, offset) => thin(series.column(key), start, end, Math.ceil((Math.abs(share(start, end)) * this.area.clientWidth) / pixels), offset);
    // A row that the server kept stands for many, so those rows and the ones since share the width by seq.
    const split = series.thinned ? Math.min(to, Math.max(from, series.loaded)) : from;
    return [...part(from, split, 0), ...part(split, to, seqs[0])];
  }

  /** The points at `rows`. With `breaks`, a null stands wherever estimates were missed. */
  points({ series }, rows, meanKey, sdKey, breaks = false) {
    const [x, mean, sd, gaps] = ["x", meanKey, sdKey, "after_gap"].map((key) => key && series.column(key));
    return rows.flatMap((row, at) => {
      const point = { x: x[row], mean: mean[row], sd: sd?.[row] };
      return breaks && at && gaps.subarray(rows[at - 1] + 1, row + 1).includes(1) ? [null, point] : [point];
    });
  }

  path(scene, key) {
    const [merged, means] = ["merged", `${key}.mean`].map((each) => scene.series.column(each));
    const rows = this.rows(scene, `${key}.mean`).filter((row) => !(merged[row] && Number.isNaN(means[row])));
    return this.points(scene, rows, `${key}.mean`, `${key}.sd`, true);
  }

  async plot({ series, zoom }, traces, range, yaxis, hovermode = "x unified") {
    // plotly knows no time zones, so it is given what the clock read.
    const place = series.dated ? (x) => (Number.isFinite(x) ? wallClock(x) : null) : (x) => x;
    const kind = series.dated ? { type: "date" } : { type: "linear", exponentformat: "none", hoverformat: ".12~g" };
    await this.render(traces.filter(Boolean).map((trace) => ({ ...trace, x: trace.x.map(place) })), {
      xaxis: { ...kind, range: range.map(place), fixedrange: false, spikethickness: 1, spikedash: "solid" },
      yaxis,
      hovermode,
      hoverdistance: 6,
      dragmode: !TOUCH.matches && "zoom", // a finger has to be able to scroll the page
    });
    if (this.#listening || !this.area.on) return;
    this.#listening = true;
    this.area.on("plotly_doubleclick", () => zoom(null));
    this.area.on("plotly_relayout", (change) => {
      const placed = (end) => (typeof end === "string" ? fromWallClock(position(end)) : end);
      if ("xaxis.range[0]" in change) zoom([0, 1].map((end) => placed(change[`xaxis.range[${end}]`])));
    });
  }
}
