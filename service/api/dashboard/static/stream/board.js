// Lays out a stream's charts, and redraws those on screen as often as the browser can afford.

import { loadPlotly } from "../charts/plot.js";
import { h, put, write } from "../dom.js";
import { repeat, sleep } from "../pace.js";
import { Forecaster } from "./forecast.js";
import { chooseCharts } from "./layout.js";
import { Viewport } from "./viewport.js";

const SMALL_CHART_INTERVAL = 1000;

export const section = (title, text, ...content) =>
  h("section.section.stack", h("div", h("h2", title), text && h("p.soft.small", text)), content);

export class Board {
  /** The toolbar and the large charts. */
  main = h("div.stack", { hidden: true });
  /** The small charts. */
  details = h("div.stack", { hidden: true });
  /** The particles' charts, for the section on how the filter works. */
  diagnostics = h("div.tiles", { hidden: true });
  #charts = [];
  #guests = [];
  #drawn = new WeakMap();
  #hindsight = null;
  #edition = 0;
  #forecasts = 0;
  #dragging = false;
  #remark = h("p.soft.small", { hidden: true });

  constructor(stream, series, alarms, signal) {
    Object.assign(this, { stream, series, alarms, signal, bounds: new Map(Object.entries(stream.outline.bounds)), units: new Map(Object.entries(stream.outline.units)) });
    const redraw = () => this.redraw();
    this.viewport = new Viewport(stream, series, redraw);
    this.forecaster = new Forecaster(stream);
    for (const type of ["theme", "zone", "resize"]) addEventListener(type, redraw, { signal });
    // A redraw in the middle of a drag would cancel the zoom.
    addEventListener("pointerdown", ({ target }) => (this.#dragging = Boolean(target.closest?.(".plot"))), { signal });
    for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (this.#dragging = false), { signal });
    signal.addEventListener("abort", () => [...this.#charts, ...this.#guests].forEach((chart) => chart.dispose()));
    // Apart, so that the large charts never wait for the small ones.
    this.hurries = [repeat(signal, 200, () => this.#draw(true), 2), repeat(signal, 400, () => this.#draw(false), 4)];
    this.hurries.push(repeat(signal, 200, () => this.viewport.fetch(), 0));
    repeat(signal, 200, () => this.#forecast(), 0);
  }

  /** Lay a job's {series, params} over the charts, and draw its own `charts` along with them. */
  overlay(hindsight, charts) {
    for (const chart of this.#guests) chart.dispose();
    [this.#hindsight, this.#guests] = [hindsight, charts];
    this.redraw();
  }

  redraw() {
    this.#edition++;
    for (const hurry of this.hurries) hurry();
  }

  /** The series has been read again, and may have lost a reading, or its only one. */
  reloaded() {
    this.forecaster.forget();
    this.viewport.reloaded();
    if (!this.series.length) this.main.hidden = this.details.hidden = this.diagnostics.hidden = true;
  }

  /** What the charts show; null while there are none. */
  view() {
    return this.#charts.length && this.series.length ? { ...this.viewport.view(), live: this.series } : null;
  }

  #layOut() {
    const charts = chooseCharts(this.stream, this.series.latest, () => this.redraw());
    const { large, track, inferred, learned, diagnostics } = charts;
    const elements = (some) => some.map(({ element }) => element);
    this.#charts = Object.values(charts).flat();
    for (const chart of large) chart.visible = true;
    put(this.main, this.viewport.element, h("div.stage", elements(track), h("div.stack", elements(large))), this.#remark);
    put(this.details,
      inferred.length > 0 && section("What it infers", "No sensor reads these directly. The band is the likely range.", h("div.tiles", elements(inferred))),
      learned.length > 0 && section("What it has learned", "The model's unknown constants. The band narrows as it grows surer.", h("div.tiles", elements(learned))));
    put(this.diagnostics, elements(diagnostics));
  }

  async #forecast() {
    if (!this.view() || this.viewport.paused || !this.viewport.forecast.checked) return;
    if (await this.forecaster.refresh(this.series, this.viewport.view().span)) this.#forecasts++;
  }

  #scene() {
    const view = this.viewport.view();
    const ahead = this.viewport.forecast.checked && !this.forecaster.obstacle;
    const reach = ahead && !view.zoomed ? this.forecaster.plan(view.series, view.span).reach : 0;
    const forecast = ahead && view.atEnd ? this.forecaster.steps : [];
    const rangeAhead = reach && view.span ? [view.range[0], view.series.column("x").at(-1) + reach] : view.range;
    return { ...view, latest: this.series.latest, bounds: this.bounds, units: this.units, forecast, rangeAhead, zoom: (range) => this.viewport.picker.choose(range), hindsight: this.#hindsight, alarms: this.alarms };
  }

  async #draw(large) {
    if (!(await loadPlotly()) || !this.series.length || this.signal.aborted) return;
    if (!this.#charts.length) this.#layOut();
    this.main.hidden = this.diagnostics.hidden = false;
    this.details.hidden = !this.details.hasChildNodes();
    this.viewport.showState();
    write(this.#remark, this.forecaster.obstacle);
    this.#remark.hidden = !(this.forecaster.obstacle && this.viewport.forecast.checked);
    for (const chart of [...this.#charts, ...this.#guests]) {
      if (this.#dragging || this.signal.aborted || !this.series.length) return;
      if (chart.large !== large || !chart.visible || !chart.element.isConnected) continue;
      const scene = this.#scene();
      const now = { edition: this.#edition, data: `${scene.series.seq} ${scene.latest.seq} ${this.#forecasts}`, time: performance.now() };
      const last = this.#drawn.get(chart);
      const rested = large || now.time - last?.time > SMALL_CHART_INTERVAL;
      const due = chart.poll ? chart.poll(scene) : rested && last?.data !== now.data;
      if (!due && last?.edition === now.edition) continue;
      this.#drawn.set(chart, now);
      await chart.draw(scene);
      await sleep(0); // lets the socket's frames and the user's clicks through
    }
  }
}
