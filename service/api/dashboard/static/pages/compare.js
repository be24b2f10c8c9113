// Several streams on one chart.

import { call, streamEntry } from "../api.js";
import { Overlay } from "../charts/overlay.js";
import { loadPlotly } from "../charts/plot.js";
import { extent } from "../charts/range.js";
import { alertBox, h, put, write } from "../dom.js";
import { leading, position, withUnit } from "../format.js";
import { repeat } from "../pace.js";
import { readHistory } from "../stream/history.js";
import { RangePicker } from "../stream/range-picker.js";

export const MOST_COMPARED = 8;
const POINTS = 600;

export function comparePage(ids, signal) {
  const chart = new Overlay();
  const [toolbar, problem, left] = [h("div.toolbar"), alertBox(), h("p.message", { "data-tone": "warn" })];
  const scaled = h("input", { type: "checkbox", onchange: () => hurry() });
  /** By id: the stream's outline, the `edition` of it that was fetched, and the rows. */
  const held = new Map();
  let [picker, range, drawn] = [null, [], ""];

  async function member(entry, at, wanted) {
    const { id, title, epoch, seq, estimate } = entry;
    const [about, edition] = [JSON.stringify([epoch, entry.unit]), JSON.stringify([seq, estimate, wanted])];
    let own = held.get(id);
    if (own?.about !== about) own = { about, outline: await call("GET", `dashboard/streams/${encodeURIComponent(id)}`) };
    if (own.edition !== edition) own = { ...own, edition, series: await readHistory({ id, outline: own.outline }, picker.dated, wanted, POINTS) };
    held.set(id, own);
    const [key, summary] = leading(estimate);
    const [value, spread] = withUnit(summary, own.outline.units[key]);
    const tint = `series-${at + 1}`;
    const caption = h("div", { style: `--tint: var(--${tint})` },
      h("a", { href: `#/streams/${id}` }, title ?? id), h("div", h("b.number", value), " ", h("span.soft.small", spread)));
    return { series: own.series, key, label: title ?? id, tint, caption };
  }

  /** The streams that can share the axis. It says why any other is left out. */
  async function drawable() {
    const entries = await Promise.all(ids.slice(0, MOST_COMPARED).map(streamEntry));
    const isDated = (entry) => typeof entry.estimate.t === "string";
    const first = entries.find((entry) => entry?.estimate);
    if (first && !picker) {
      picker = new RangePicker({ dated: isDated(first), counts: false, shown: () => range, onchange: () => hurry() });
      put(toolbar, picker.element, h("label.tick.soft", scaled, "Scale each to its own range"), h("p.soft.small", picker.zone));
    }
    const reasons = entries.map((entry) => {
      if (!entry?.estimate) return entry ? (entry.error ? "is damaged" : "has no readings") : "does not exist";
      if (!leading(entry.estimate)[0]) return "estimates nothing";
      return isDated(entry) !== picker.dated && `has ${picker.dated ? "numbers" : "date-times"} for times, unlike the first`;
    });
    const notes = reasons.flatMap((reason, at) => (reason ? [`${ids[at]} ${reason}`] : []));
    if (ids.length > MOST_COMPARED) notes.push(`a chart takes ${MOST_COMPARED} streams`);
    write(left, notes.length ? `Left out: ${notes.join("; ")}.` : "");
    return entries.filter((_, at) => !reasons[at]);
  }

  async function refresh() {
    const entries = await drawable();
    chart.element.hidden = !entries.length;
    if (!entries.length) return;
    const wanted = picker.wanted(Math.max(...entries.map(({ estimate }) => position(estimate.t))));
    const members = await Promise.all(entries.map((entry) => member(entry, ids.indexOf(entry.id), wanted)));
    const now = JSON.stringify([entries.map(({ id, title }) => [title, held.get(id).about, held.get(id).edition]), scaled.checked]);
    if (now === drawn || !(await loadPlotly()) || signal.aborted || dragging) return;
    const ends = extent([...members.flatMap(({ series }) => extent(series.column("x"))), ...(picker.zoom ?? [])]);
    range = ends[0] < ends[1] ? ends : [ends[0] - 1, ends[1] + 1];
    await chart.draw({ series: { dated: picker.dated }, range, zoom: (to) => picker.choose(to) }, members, scaled.checked);
    drawn = now;
  }

  const hurry = repeat(signal, 2000, () => refresh().then(() => write(problem, ""), (error) => {
    if (error.status === undefined) throw error;
    write(problem, `${error.message} Trying again…`);
  }), 10);
  // A redraw in the middle of a drag would cancel the zoom.
  let dragging = false;
  chart.area.addEventListener("pointerdown", () => (dragging = true));
  for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (dragging = false), { signal });
  for (const type of ["theme", "zone", "resize"]) addEventListener(type, () => ((drawn = ""), hurry()), { signal });
  signal.addEventListener("abort", () => chart.dispose());
  return h("div.stack",
    h("div.stack.tight", h("a.back", { href: "#/" }, "← Streams"), h("h1", "Compare")),
    problem, left, toolbar, chart.element);
}
