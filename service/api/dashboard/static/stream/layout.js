// Which charts a stream gets, from its model and its first estimate.

import { Cloud } from "../charts/cloud.js";
import { Fit, ParticlesAtWork } from "../charts/diagnostics.js";
import { EstimateChart } from "../charts/estimate.js";
import { Heatmap } from "../charts/heatmap.js";
import { Track } from "../charts/track.js";
import { arrayOf, byArray } from "./arrays.js";
import { remarkOn } from "./plan.js";

const POSITIONS = [["x", "y"], ["east", "north"], ["lon", "lat"], ["longitude", "latitude"]];
/** An array of more elements than this is one chart, with a menu. */
const MOST_ELEMENTS = 4;
const [MOST_LARGE, MOST_SMALL] = [4, 9];

/** Readings share a chart with the state that they measure, or else with what was expected. */
export function chooseCharts({ id, config, plan, outline }, { state, params, observed }, redraw) {
  const has = (name) => Object.hasOwn(state, name);
  const channels = Object.keys(observed);
  const measured = channels.map((channel) => outline.measures[channel]);
  const read = channels.map((channel, at) => (has(measured[at])
    ? { group: "state", name: measured[at], channel, events: outline.events, note: ![measured[at], "value", "event"].includes(channel) && `read as ${channel}` }
    : { group: "observed", name: channel, channel, note: "the readings, and what the model expected of each" }));
  if (read.length === 1 && config.title) read[0].title = config.title;
  const unread = (group, names) => names.map((name) => ({ group, name, note: remarkOn(name, config) }));

  /** A chart for each quantity, for each long array, and one for all that are past `most`. */
  function charts(quantities, most, large = false) {
    const arrays = [...byArray(quantities, ({ name }) => name).values()];
    const menus = arrays.flatMap((elements) => (elements.length > MOST_ELEMENTS ? [elements] : elements.map((each) => [each])));
    if (menus.length > most) menus.push(menus.splice(most - 1).flat());
    return menus.map(([first, ...others]) => new EstimateChart({ ...first, others, large, onchange: redraw }));
  }

  const position = POSITIONS.find((names) => names.every(has));
  const fixes = position?.map((name) => channels[measured.indexOf(name)]);
  const pair = position ?? [...new Set(measured.filter(has))];
  const long = [...byArray(Object.keys(state)).values()].filter((names) => names.length > MOST_ELEMENTS).slice(0, MOST_LARGE);
  return {
    large: [...charts(read, MOST_LARGE, true), ...long.map((names) => new Heatmap(arrayOf(names[0]), names))],
    track: position ? [new Track(position, fixes.every(Boolean) ? fixes : null)] : [],
    inferred: charts(unread("state", Object.keys(state).filter((name) => !measured.includes(name))), MOST_SMALL),
    learned: charts(unread("params", Object.keys(params)), MOST_SMALL),
    diagnostics: [
      new Cloud(id, plan.particles, pair.length > 1 ? pair : null, redraw),
      ...(plan.particles > 1 ? [new ParticlesAtWork(plan.particles)] : []),
      new Fit(),
    ],
  };
}
