// The charts of a job's result.

import { EstimateChart } from "../charts/estimate.js";
import { bulk, HISTOGRAM_LAYOUT, histogram } from "../charts/histogram.js";
import { Plot } from "../charts/plot.js";
import { extent } from "../charts/range.js";
import { Timeline } from "../charts/timeline.js";
import { band, line } from "../charts/traces.js";
import { position } from "../format.js";
import { Series } from "../stream/series.js";

/** What the stream's own charts lay over their estimates. */
export function hindsightOf(result, fitted) {
  const estimates = result.rate?.map((rate, seq) => ({ seq, t: rate.t, state: { rate } })) ?? result.estimates;
  const series = estimates.length ? new Series(estimates.length) : null;
  for (const estimate of estimates) series.push(estimate);
  return { series, params: new Map(fitted ? Object.entries(result.params) : []) };
}

export function resultCharts(result, hindsight, cloud, live) {
  const name = Object.keys(hindsight.series?.latest.state ?? {})[0];
  const note = "The live estimate knew only the past. Hindsight also uses the readings that came after.";
  const tiles = [...hindsight.params].map(([each, summary]) => posterior(each, summary, result.draws[each]?.flat(), cloud));
  return {
    paths: name && live.length ? [new EstimateChart({ group: "state", name, title: `${name}, with hindsight`, note, large: true, ahead: false, controls: [] })] : [],
    tiles: [...tiles, result.profile && profile(result.profile), result.rate && new ChangeChances(result.rate)].filter(Boolean),
  };
}

/** A chart that new readings do not change. `traces` is a function, since the theme may. */
class Still extends Plot {
  constructor(card, legend, traces, layout) {
    super(card);
    this.legend(legend);
    this.poll = () => false;
    this.draw = () => this.render(traces().filter(Boolean), layout);
  }
}

function posterior(name, { mean, sd }, draws, cloud) {
  const online = Array.isArray(cloud?.params[name]) && cloud.params[name];
  const equal = draws?.map(() => 1);
  const ends = [mean - 2 * sd, mean + 2 * sd];
  const range = extent([...ends, ...(draws ? bulk(draws, equal) : []), ...(online ? bulk(online, cloud.weights) : [])]);
  const traces = () => {
    const bars = online && histogram(online, cloud.weights, "Live", "accent", range);
    if (draws) {
      const { x, y } = histogram(draws, equal, "", "hindsight", range);
      const outline = line(x.map((each, at) => ({ x: each, mean: y[at] })), "Hindsight", { tint: "hindsight" });
      return [bars, { ...outline, line: { ...outline.line, shape: "hvh" }, hovertemplate: "%{x:.5~g}: %{y:.1%}<extra></extra>" }];
    }
    const top = bars ? Math.max(...bars.y) : 1;
    const spread = band(ends.map((x) => ({ x, mean: top / 2, sd: top / 2 })), 1, "hindsight", 0.15);
    return [spread, bars, line([0, top].map((y) => ({ x: mean, mean: y })), "Hindsight", { tint: "hindsight" })];
  };
  const legend = [online && ["bars", "Live filter"], ["hindsight", "With hindsight"]];
  return new Still({ title: `Plausible values of ${name}` }, legend, traces, HISTOGRAM_LAYOUT);
}

function profile({ param, values, loglik, sd }) {
  const path = values.map((x, at) => ({ x, mean: loglik[at] ?? NaN, sd: sd[at] ?? NaN }));
  const traces = () => [band(path, 2, "hindsight", 0.15), line(path, "Log-likelihood", { tint: "hindsight" })];
  return new Still({ title: `Fit at each value of ${param}`, note: "The peak is the value that fits best." }, [["hindsight", "Log-likelihood"]], traces);
}

class ChangeChances extends Timeline {
  constructor(curve) {
    super({ title: "When the rate changed", note: "A peak is a likely moment of change." });
    this.chances = curve.map(({ t, change_probability: mean }) => ({ x: position(t), mean }));
    this.legend([["hindsight", "Chance of a change in each short stretch"]]);
  }

  draw(scene) {
    return this.plot(scene, [line(this.chances, "Chance", { tint: "hindsight" })], scene.range, { tickformat: ".0%", rangemode: "tozero" });
  }
}
