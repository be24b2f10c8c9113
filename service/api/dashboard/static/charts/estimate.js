// One quantity over time: its estimate and band, and any readings, forecast and hindsight.

import { h, write } from "../dom.js";
import { position, withUnit } from "../format.js";
import { colour } from "../theme.js";
import { alarmTraces } from "./alarm-marks.js";
import { unwrapped, withWrappedHover, wrappedTicks } from "./circle.js";
import { asText } from "./plot.js";
import { verticalRange } from "./range.js";
import { firstAtLeast, flagged } from "./thin.js";
import { Timeline } from "./timeline.js";
import { band, dots, line, rug } from "./traces.js";

/** `points` on a circle, unwrapped from the point `start` on. */
function continued(points, start, circle) {
  let near = start?.mean;
  return points.map((point) => point && { ...point, mean: (near = unwrapped(point.mean, near, circle)) });
}

export class EstimateChart extends Timeline {
  /**
   * `group` is "state", "params" or "observed". `channel` names the readings, which may be `events`.
   * `others` are more such quantities, which a menu puts in its place, calling `onchange`.
   */
  constructor({ group, name, channel, events, ahead = group !== "params", others = [], onchange, ...card }) {
    const quantities = [{ group, name, channel, note: card.note }, ...others];
    const menu = others.length ? h("select", { "aria-label": "Quantity shown" }, quantities.map((each) => h("option", each.name))) : null;
    super({ title: name, ...card, menu });
    Object.assign(this, { events, ahead });
    this.#show(quantities[0]);
    menu?.addEventListener("change", () => {
      this.#show(quantities[menu.selectedIndex]);
      this.element.ariaLabel = this.name;
      this.area.ariaLabel = `Chart: ${this.name}`;
      onchange();
    });
  }

  #show({ group, name, channel, note }) {
    Object.assign(this, { group, name, channel, key: `${group}.${name}` });
    write(this.note, note || "");
  }

  async draw(scene) {
    const [latest, unit] = [scene.latest[this.group][this.name], scene.units.get(this.key)];
    if (this.group !== "observed") this.headline(...withUnit(latest, unit));
    else this.headline(...(latest.value === null ? ["–", "missing"] : [withUnit({ mean: latest.value }, unit)[0], "last read"]));

    const path = this.path(scene, this.key);
    const [readings, surprises] = this.#readings(scene);
    const circle = scene.series.circles.get(this.key);
    const future = this.ahead ? continued(this.#future(scene, path.at(-1)), path.at(-1), circle) : [];
    const past = continued(this.#hindsight(scene), path[0], circle);
    const ends = (points) => points.flatMap((point) => (point ? [point.mean, point.mean - 2 * point.sd, point.mean + 2 * point.sd] : []));
    const means = (points) => points.map(({ mean }) => mean);
    const bounds = (this.group !== "observed" && scene.bounds.get(this.name)) || [];
    const marks = scene.alarms.marks(scene.series, this);
    if (circle) marks.limits = []; // the axis is unwrapped, so a limit has no one height
    const [low, high] = verticalRange(path, means(readings), [...means(surprises), ...ends(future), ...ends(past), ...marks.limits.map(({ value }) => value)]);
    const slack = 0.02 * (high - low);
    const range = [Math.max(low, (bounds[0] ?? -Infinity) - slack), Math.min(high, (bounds[1] ?? Infinity) + slack)];
    const across = this.ahead ? scene.rangeAhead : scene.range;
    const alarms = alarmTraces(marks, scene.range, across[1], range);
    const label = this.group === "observed" ? "Expected reading" : "Estimate";
    const axisTitle = unit && this.large && { title: { text: asText(unit), standoff: 6, font: { size: 11 } } };
    const size = readings.length > 700 ? 3 : readings.length > 60 ? 4.5 : 7;

    this.legend([
      this.channel && (this.events ? ["mark", "Events"] : ["dot", "Readings"]),
      this.large && ["solid", label],
      this.large && ["band", "Likely range (± 2 sd)"],
      surprises.length && ["ring", "Surprising"],
      this.large && future.length && ["dashes", "Forecast"],
      past.length && ["hindsight", "With hindsight"],
      alarms.behind && ["alarm", "Alarm raised"],
      alarms.limits && ["limit", "Alarm's limit"],
    ]);
    const traces = [
      band(path, 2, "accent", 0.17, bounds),
      future.length && band(future, 2, "accent", 0.08, bounds),
      future.length && band(future, 1, "accent", 0.1, bounds),
      past.length && band(past, 2, "hindsight", 0.15, bounds),
      this.events && rug(this.#events(scene), "Event", range[0], colour("dots")),
      readings.length && dots(readings, "Reading", range, { color: colour("dots", 0.65), size }),
      line(path, label, { width: path.length > 700 ? 1.4 : 2 }),
      future.length && line(future, "Forecast", { dash: "dot" }),
      past.length && line(past, "Hindsight", { tint: "hindsight", width: 1.8 }),
      surprises.length && dots(surprises, "Surprising", range, { color: colour("surprise"), size: 9, line: { color: colour("card"), width: 1.5 } }),
    ].map((trace) => withWrappedHover(trace, circle));
    await this.plot(scene, [alarms.behind, ...traces, alarms.limits, alarms.starts], across, { range, ...axisTitle, ...wrappedTicks(range, circle, this.large ? 7 : 5) });
  }

  #readings(scene) {
    if (!this.channel || this.events) return [[], []];
    const key = `observed.${this.channel}.value`;
    const [values, flags] = [key, `observed.${this.channel}.surprising`].map((each) => scene.series.column(each));
    const rows = this.rows(scene, key);
    const ordinary = rows.filter((row) => !flags[row] && !Number.isNaN(values[row]));
    const extreme = rows.filter((row) => flags[row] > 0);
    const odd = [...new Set([...extreme, ...flagged(flags, scene.from, scene.to, 300)])].sort((a, b) => a - b);
    return [ordinary, odd].map((rows) => this.points(scene, rows, key));
  }

  #events(scene) {
    const key = `observed.${this.channel}.value`;
    return this.points(scene, flagged(scene.series.column(key), scene.from, scene.to, 600), key);
  }

  #future({ forecast }, last) {
    const steps = forecast.map((step) => ({ x: position(step.t), ...step[this.group]?.[this.name] }));
    const ahead = steps.filter(({ x, mean, sd }) => x > last?.x && Number.isFinite(mean) && sd !== null);
    return ahead.length ? [last, ...ahead] : [];
  }

  /** A job's answer for this quantity: a level for a parameter, or a smoothed path. */
  #hindsight({ hindsight, range }) {
    const fitted = this.group === "params" && hindsight?.params.get(this.name);
    if (fitted) return range.map((x) => ({ x, mean: fitted.mean, sd: fitted.sd ?? NaN }));
    const series = this.group === "state" && hindsight?.series;
    if (!series || !Object.hasOwn(series.latest.state, this.name)) return [];
    const [from, to] = range.map((x) => firstAtLeast(series.column("x"), x));
    return this.path({ series, from: Math.max(0, from - 1), to: Math.min(series.length, to + 1) }, this.key);
  }
}
