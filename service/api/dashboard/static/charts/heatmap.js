// Every element of an array over time, as colours.

import { colour } from "../theme.js";
import { asText } from "./plot.js";
import { Timeline } from "./timeline.js";

const MOST_CELLS = 30_000;

export class Heatmap extends Timeline {
  constructor(array, names) {
    super({ title: `All of ${array}`, note: `The estimate of each of its ${names.length} elements.`, large: true });
    this.names = names;
    this.element.classList.add("heatmap");
  }

  async draw(scene) {
    const { series, from, to } = scene;
    const columns = this.names.map((name) => series.column(`state.${name}.mean`));
    const [x, merged] = ["x", "merged"].map((key) => series.column(key));
    // The first row in each of so many equal stretches of time.
    const width = (scene.range[1] - scene.range[0]) / Math.min(this.area.clientWidth / 2, MOST_CELLS / this.names.length);
    const rows = [];
    for (let row = from; row < to; row++) if (!merged[row] && !(Math.floor(x[row] / width) <= Math.floor(x[rows.at(-1)] / width))) rows.push(row);
    await this.plot(scene, [{
      type: "heatmap",
      name: "Estimate",
      x: rows.map((row) => x[row]),
      y: this.names.map(asText),
      z: columns.map((column) => rows.map((row) => (Number.isFinite(column[row]) ? column[row] : null))),
      colorscale: [[0, colour("surprise")], [0.5, colour("well")], [1, colour("accent")]],
      colorbar: { orientation: "h", thickness: 8, len: 180, lenmode: "pixels", x: 1, xanchor: "right", y: 1, ypad: 8, xpad: 0, outlinewidth: 0, nticks: 5 },
      hovertemplate: "%{y}: %{z:.5~g}<extra></extra>",
    }], scene.rangeAhead, { type: "category", showgrid: false }, "closest");
  }
}
