// What part of a stream is in view, where its rows come from, and the toolbar that changes it.

import { firstAtLeast } from "../charts/thin.js";
import { button, h, put, write } from "../dom.js";
import { count, counted } from "../format.js";
import { readHistory } from "./history.js";
import { RangePicker } from "./range-picker.js";

// The rows fetched for a view: about two for each pixel, but fewer where estimates are large.
const [MOST_POINTS, FEWEST_POINTS, MOST_BYTES] = [2000, 300, 4e6];
/** A fetched window has room for so many new readings. It is fetched again while half is left. */
const SPARE_ROWS = 12_000;
const RETRY_MILLISECONDS = 3000;

/**
 * The rows in view come from one of three series:
 *
 * - the live one, which has the latest rows;
 * - a stored one, fetched for a window that reaches further back, which then takes new rows too;
 * - a frozen one, during a pause. For a zoom that the live one does not cover, it is fetched.
 */
export class Viewport {
  /** The `series`, and the `window` for which it is right; null there once it is out of date. */
  #stored = null;
  /** The `series`, the live `seq` at the pause, and the `zoom` for which it is right. */
  #frozen = null;
  /** While a fetch is under way and still wanted, the estimates that have come since it began. */
  #meanwhile = null;
  #trouble = null;
  #hint = h("span");

  constructor(stream, series, onchange) {
    Object.assign(this, { stream, live: series, onchange });
    this.pause = button("Pause", () => (this.paused ? this.picker.choose(null) : (this.#freeze(), onchange())));
    this.forecast = h("input", { type: "checkbox", checked: true, onchange });
    this.element = h("div.toolbar");
  }

  get paused() {
    return this.#frozen !== null;
  }

  /** An estimate that the live series has just taken. */
  hear(estimate) {
    this.#layOut();
    this.#meanwhile?.push(estimate);
    this.#extend(estimate);
  }

  /** The live series has been read again, perhaps since a reading was retracted. */
  reloaded() {
    this.#layOut();
    if (this.#stored) this.#stored.window = null;
    if (this.#frozen) this.#frozen.zoom = null;
    if (this.picker) this.#chosen();
  }

  /** Fetch the view's rows if they are not to hand. */
  async fetch() {
    if (!this.#lacksRows() || performance.now() < this.#trouble?.until) return;
    const [{ zoom, window }, { live }] = [this.picker, this];
    const points = Math.round(Math.min(MOST_POINTS, Math.max(FEWEST_POINTS, MOST_BYTES / JSON.stringify(live.latest).length)));
    this.#meanwhile = [];
    try {
      const series = await readHistory(this.stream, live.dated, this.#wanted(live), points, zoom ? 0 : SPARE_ROWS);
      if (!this.#meanwhile) return;
      if (series.seq === live.seq || !series.latest) series.correct(live.latest);
      if (zoom) Object.assign(this.#frozen, { series, zoom });
      else this.#stored = { series, window };
      for (const estimate of this.#meanwhile) this.#extend(estimate);
      this.#trouble = null;
    } catch (error) {
      if (error.status === undefined) throw error;
      this.#trouble = { text: `The earlier readings could not be fetched: ${error.message}`, until: performance.now() + RETRY_MILLISECONDS };
    } finally {
      this.#meanwhile = null;
    }
    this.onchange();
  }

  /** The series to draw, its rows in view, and their x range. */
  view() {
    const { zoom, window } = this.picker;
    const series = this.#frozen?.series ?? this.#current();
    const x = series.column("x");
    const [low, high] = this.#wanted(series);
    let [from, to] = [Math.max(firstAtLeast(x, low), series.length - (window.rows ?? Infinity)), series.length];
    if (zoom) [from, to] = [Math.max(0, firstAtLeast(x, low) - 1), Math.min(series.length, firstAtLeast(x, high) + 1)];
    const span = x[to - 1] - x[from] || 0;
    const margin = 0.008 * span || (series.dated ? 30_000 : 1);
    const ends = to > from ? [x[from], x[to - 1]] : Array(2).fill(zoom?.find(Number.isFinite) ?? 0);
    const range = [ends[0] - margin, ends[1] + margin].map((end, at) => (Number.isFinite(zoom?.[at]) ? zoom[at] : end));
    const atEnd = to === series.length && series.seq >= (this.#frozen?.seq ?? 0);
    return { series, from, to, span, range, atEnd, paused: this.paused, zoomed: zoom !== null };
  }

  showState() {
    const { series, from, to, range } = this.view();
    const { zoom, window } = this.picker;
    write(this.pause, this.paused ? "Resume" : "Pause");
    this.pause.classList.toggle("primary", this.paused);
    const [waiting, seqs] = [this.live.seq - this.#frozen?.seq, series.column("seq")];
    const isAll = !zoom && !window.rows && !window.span;
    const rows = this.#lacksRows() && (zoom || this.#stored?.window !== window) ? [this.#trouble?.text ?? "Fetching earlier readings…"] : [
      !series.column("x").some((x) => x >= range[0] && x <= range[1]) && "No kept reading is in this range.",
      series.thinned && from < series.loaded && `${count(seqs[to - 1] - seqs[from] + 1)} readings, thinned to their extremes.`,
      isAll && !this.paused && series.firstSeq > 1 && `Those before number ${count(series.firstSeq)} are no longer kept.`,
    ];
    write(this.#hint, [
      this.paused && `Paused${waiting ? `, with ${counted(waiting, "new reading")} since` : ""}.`,
      ...rows,
      series.column("after_gap").subarray(from + 1, to).includes(1) && "A break in the line is readings that this page missed.",
      !this.paused && matchMedia("(pointer: fine)").matches && "Drag on a chart to zoom.",
    ].filter(Boolean).join(" "));
  }

  /** The first reading's time says what kind of range can be chosen. */
  #layOut() {
    if (!this.live.length || this.picker?.dated === this.live.dated) return;
    const shown = () => {
      const { series, from, to } = this.view();
      return this.picker.zoom ?? [from, to - 1].map((row) => series.column("x")[row]);
    };
    this.picker = new RangePicker({ dated: this.live.dated, shown, onchange: () => this.#chosen() });
    this.#stored = this.#frozen = null;
    put(this.element, this.picker.element,
      h("div.row", h("label.tick.soft", this.forecast, "Forecast"), this.pause),
      h("p.soft.small", this.#hint, " ", this.picker.zone));
  }

  /** Zooming pauses, or what was zoomed in on would scroll away. */
  #chosen() {
    const { zoom } = this.picker;
    this.#meanwhile = this.#trouble = null;
    if (!zoom) this.#frozen = null;
    else if (!this.paused) this.#freeze();
    if (zoom && this.#liveHas(zoom[0])) Object.assign(this.#frozen, { series: this.live.copy(), zoom });
    this.onchange();
  }

  #freeze() {
    this.#frozen = { series: this.#current().copy(), seq: this.live.seq, zoom: null };
  }

  #extend(estimate) {
    const series = this.#stored?.series;
    if (series && estimate.seq > series.seq && series.length < series.capacity) series.push(estimate);
  }

  #wanted(series) {
    return this.picker.wanted(series.column("x").at(-1));
  }

  #current() {
    return this.#stored && !this.#windowIsLive() ? this.#stored.series : this.live;
  }

  #lacksRows() {
    if (!this.live.length) return false;
    const { zoom, window } = this.picker;
    if (this.paused) return zoom !== this.#frozen.zoom;
    return !this.#windowIsLive() && (this.#stored?.window !== window || this.#stored.series.capacity - this.#stored.series.length < SPARE_ROWS / 2);
  }

  #windowIsLive() {
    const { rows, span = Infinity } = this.picker.window;
    return Boolean(rows) || this.#liveHas(this.live.column("x").at(-1) - span);
  }

  /** Whether the live series has every kept reading from `x` on. */
  #liveHas(x) {
    return this.live.firstSeq <= Math.max(1, this.live.seq - this.stream.config.history + 1) || x > this.live.column("x")[0];
  }
}
