// What part of a stream is in view, and the toolbar that changes it.

import { firstAtLeast } from "../charts/thin.js";
import { button, h, write } from "../dom.js";
import { count, counted } from "../format.js";

const WINDOWS = [["Last 100", 100], ["1,000", 1000], ["All", Infinity]];

/** Pausing freezes a copy of the series, so readings keep coming in behind it. */
export class Viewport {
  #frozen = null;
  #zoom = null;
  #window = Infinity;

  constructor(series, onchange) {
    this.live = series;
    this.onchange = onchange;
    this.windows = WINDOWS.map(([label, size]) => button(label, () => this.#change(() => ([this.#window, this.#zoom] = [size, null]))));
    this.pause = button("Pause", () => this.#change(() => ([this.#frozen, this.#zoom] = [this.paused ? null : series.copy(), null])));
    this.forecast = h("input", { type: "checkbox", checked: true, onchange });
    this.hint = h("span.soft.small");
    this.element = h("div.toolbar.row.apart",
      h("div.row.apart", h("div.segments", { role: "group", "aria-label": "Readings in view" }, this.windows), this.hint),
      h("div.row.apart", h("label.tick.soft", this.forecast, "Forecast"), this.pause));
  }

  get paused() {
    return this.#frozen !== null;
  }

  /** Zooming pauses, or what was zoomed in on would scroll away. */
  zoom(range) {
    this.#change(() => ([this.#frozen, this.#zoom] = [range && (this.#frozen ?? this.live.copy()), range]));
  }

  /** The series to draw, its rows in view, and their x range. */
  view() {
    const series = this.#frozen ?? this.live;
    const x = series.column("x");
    let [from, to] = [Math.max(0, series.length - this.#window), series.length];
    if (this.#zoom) {
      from = Math.max(0, firstAtLeast(x, this.#zoom[0]) - 1);
      to = Math.min(series.length, firstAtLeast(x, this.#zoom[1]) + 1);
    }
    const span = x[to - 1] - x[from];
    const margin = 0.008 * span || (series.dated ? 1000 : 1);
    const range = this.#zoom ?? [x[from] - margin, x[to - 1] + margin];
    return { series, from, to, span, range, paused: this.paused, zoomed: this.#zoom !== null };
  }

  showState() {
    const { series, from, to, zoomed } = this.view();
    this.windows.forEach((each, at) => (each.ariaPressed = String(!zoomed && WINDOWS[at][1] === this.#window)));
    write(this.pause, this.paused ? "Resume" : "Pause");
    this.pause.classList.toggle("primary", this.paused);
    const waiting = this.live.latest.seq - series.latest.seq;
    write(this.hint, [
      this.paused && `Paused${waiting ? `, with ${counted(waiting, "new reading")} since` : ""}.`,
      !this.paused && to - from < series.latest.seq && this.#window > series.length && `The latest ${count(to - from)}.`,
      series.column("after_gap").subarray(from + 1, to).includes(1) && "A break in the line is readings that this page missed.",
      !this.paused && matchMedia("(pointer: fine)").matches && "Drag on a chart to zoom.",
      series.dated && "Times are UTC.",
    ].filter(Boolean).join(" "));
  }

  #change(action) {
    action();
    this.onchange();
  }
}
