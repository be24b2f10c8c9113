// Several streams' estimates on one time axis.

import { h, put } from "../dom.js";
import { wrapped, wrappedTicks } from "./circle.js";
import { asText } from "./plot.js";
import { extent, verticalRange } from "./range.js";
import { Timeline } from "./timeline.js";
import { band, line } from "./traces.js";

export class Overlay extends Timeline {
  #key = h("div.key");

  constructor() {
    super({ title: "Estimates", large: true });
    this.element.classList.add("overlay");
    this.element.append(this.#key);
  }

  /** Each of `members` has a `series`, the `key` of what to draw, a `label`, a `tint` and a `caption`. */
  async draw(scene, members, scaled) {
    const paths = members.map(({ series, key }) => this.path({ series, from: 0, to: series.length }, key));
    const drawn = scaled ? paths.map(toOwnRange) : paths;
    const ranges = drawn.filter((path) => path.some((point) => Number.isFinite(point?.mean))).map((path) => verticalRange(path));
    const circles = members.map(({ series, key }) => series.circles.get(key));
    const hover = (at) => ({ customdata: paths[at].map((point) => (point && circles[at] ? wrapped(point.mean, circles[at]) : point?.mean)), hovertemplate: "%{customdata:.6~g}" });
    const range = ranges.length ? extent(ranges.flat()) : [0, 1];
    const shared = new Set(circles.map((circle) => JSON.stringify(circle))).size === 1 && circles[0];
    this.legend([["band", "Likely range (± 2 sd)"]]);
    put(this.#key, members.map(({ caption }) => caption));
    await this.plot(scene, [
      ...members.map(({ tint }, at) => band(drawn[at], 2, tint, 0.13)),
      ...members.map(({ label, tint }, at) => ({ ...line(drawn[at], asText(label), { tint, width: 1.7 }), ...hover(at) })),
    ], scene.range, { range, ...(scaled ? { tickformat: ".0%" } : wrappedTicks(range, shared)) });
  }
}

/** With its lowest mean at 0 and its highest at 1. */
function toOwnRange(path) {
  const [low, high] = extent(path.map((point) => point?.mean));
  const scale = ({ x, mean, sd }) => (high > low ? { x, mean: (mean - low) / (high - low), sd: sd / (high - low) } : { x, mean: mean - low + 0.5, sd: NaN });
  return path.map((point) => point && scale(point));
}
