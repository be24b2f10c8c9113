// The charts that say how the filter itself is doing.

import { write } from "../dom.js";
import { count, figure, withUnit } from "../format.js";
import { colour } from "../theme.js";
import { extent, verticalRange } from "./range.js";
import { flagged } from "./thin.js";
import { Timeline } from "./timeline.js";
import { band, line, rug } from "./traces.js";

const FIT_NOTE = "Each reading's log-likelihood. A dip is one that the model did not foresee.";

class Diagnostic extends Timeline {
  /** A jagged column, calmly: the average of each run of rows, in a band from lowest to highest. */
  runs({ series, from, to }, key, name) {
    const [x, values, seqs] = ["x", key, "seq"].map((each) => series.column(each));
    const size = to - from <= 120 ? 1 : Math.ceil((to - from) / (this.area.clientWidth / 5));
    const [averages, extremes] = [[], []];
    for (let start = from, end; start < to; start = end) {
      end = Math.min(to, start + size - (series.thinned ? 0 : seqs[start] % size));
      const run = values.subarray(start, end).filter(Number.isFinite);
      const [low, high] = extent(run);
      averages.push({ x: x[end - 1], mean: run.reduce((sum, value) => sum + value, 0) / run.length });
      extremes.push({ x: x[end - 1], mean: (low + high) / 2, sd: (high - low) / 2 });
    }
    return {
      traces: [band(extremes, 1, "accent", 0.17), line(averages, name, { width: 1.5 })],
      legend: [["solid", size > 1 ? "Average" : "Each reading"], size > 1 && ["band", "Range"]],
      range: verticalRange([], extremes.flatMap(({ mean, sd }) => [mean - sd, mean + sd])),
    };
  }
}

export class ParticlesAtWork extends Diagnostic {
  constructor(particles) {
    super({ title: "Particles at work", note: "The effective sample size. When it runs low, weak particles are replaced." });
    this.particles = particles;
  }

  async draw(scene) {
    const { series, from, to } = scene;
    const { traces, legend } = this.runs(scene, "ess", "Effective particles");
    const resampled = this.points(scene, flagged(series.column("resampled"), from, to, 150), "ess");
    this.headline(count(Math.round(scene.latest.ess)), `of ${count(this.particles)}`);
    this.legend([...legend, ["mark", "Resampled"]]);
    await this.plot(scene, [...traces, rug(resampled, "Resampled", 0, colour("dots", 0.7))], scene.range, { range: [0, 1.05 * this.particles] });
  }
}

export class Fit extends Diagnostic {
  constructor() {
    super({ title: "Fit to the readings", note: FIT_NOTE });
  }

  async draw(scene) {
    const { traces, legend, range } = this.runs(scene, "fit", "Log-likelihood");
    const { loglik, loglik_error: sd } = scene.latest;
    const [total, spread] = sd > 0 ? withUnit({ mean: loglik, sd }) : [figure(loglik, 6), ""];
    this.headline(total, `${spread} in all`.trim());
    write(this.note, FIT_NOTE + (spread && " The ± is the particles' own error in the total."));
    this.legend(legend);
    await this.plot(scene, traces, scene.range, { range });
  }
}
