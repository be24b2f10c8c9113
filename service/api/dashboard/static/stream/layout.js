// Which charts a stream gets, from its model and its first estimate.

import { Cloud } from "../charts/cloud.js";
import { Fit, ParticlesAtWork } from "../charts/diagnostics.js";
import { EstimateChart } from "../charts/estimate.js";
import { Track } from "../charts/track.js";
import { remarkOn } from "./plan.js";

const POSITIONS = [["x", "y"], ["east", "north"], ["lon", "lat"], ["longitude", "latitude"]];

/** Readings share a chart with the state that they measure, or else with what was expected. */
export function chooseCharts({ id, config, plan, outline }, { state, params, observed }, redraw) {
  const has = (name) => Object.hasOwn(state, name);
  const channels = Object.keys(observed);
  const measured = channels.map((channel) => outline.measures[channel]);
  const large = channels.map((channel, at) => new EstimateChart(has(measured[at])
    ? { group: "state", name: measured[at], channel, events: outline.events, large: true, note: ![measured[at], "value", "event"].includes(channel) && `read as ${channel}` }
    : { group: "observed", name: channel, channel, large: true, note: "the readings, and what the model expected of each" }));
  const small = (group, names) => names.map((name) => new EstimateChart({ group, name, note: remarkOn(name, config) }));

  const position = POSITIONS.find((names) => names.every(has));
  const fixes = position?.map((name) => channels[measured.indexOf(name)]);
  const pair = position ?? [...new Set(measured.filter(has))];
  return {
    large,
    track: position ? [new Track(position, fixes.every(Boolean) ? fixes : null)] : [],
    inferred: small("state", Object.keys(state).filter((name) => !measured.includes(name))),
    learned: small("params", Object.keys(params)),
    diagnostics: [
      new Cloud(id, plan.particles, pair.length > 1 ? pair : null, redraw),
      ...(plan.particles > 1 ? [new ParticlesAtWork(plan.particles)] : []),
      new Fit(),
    ],
  };
}
