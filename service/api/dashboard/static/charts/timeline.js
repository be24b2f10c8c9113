// Charts over time. Each draws a `scene`: the series, the rows and range in view, and overlays.

import { position } from "../format.js";
import { Plot } from "./plot.js";
import { thin } from "./thin.js";

const TOUCH = matchMedia("(pointer: coarse)");

export class Timeline extends Plot {
  #listening = false;

  /** The rows of a column that are worth drawing at this width. */
  rows({ series, from, to }, key, pixels = 3) {
    return thin(series.column(key), from, to, Math.ceil(this.area.clientWidth / pixels), series.column("seq")[0]);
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

  async plot({ series, zoom }, traces, range, yaxis) {
    // plotly would read a number on a date axis in the browser's own time zone.
    const place = series.dated ? (x) => (Number.isFinite(x) ? new Date(x).toISOString().slice(0, -1) : null) : (x) => x;
    const kind = series.dated ? { type: "date" } : { type: "linear", exponentformat: "none", hoverformat: ".12~g" };
    await this.render(traces.filter(Boolean).map((trace) => ({ ...trace, x: trace.x.map(place) })), {
      xaxis: { ...kind, range: range.map(place), fixedrange: false, spikethickness: 1, spikedash: "solid" },
      yaxis,
      hovermode: "x unified",
      hoverdistance: 6,
      dragmode: !TOUCH.matches && "zoom", // a finger has to be able to scroll the page
    });
    if (this.#listening || !this.area.on) return;
    this.#listening = true;
    this.area.on("plotly_doubleclick", () => zoom(null));
    this.area.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change) zoom([0, 1].map((end) => position(change[`xaxis.range[${end}]`])));
    });
  }
}
