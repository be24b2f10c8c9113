// The charts that say how the filter itself is doing.

import { count, figure } from "../format.js";
import { colour } from "../theme.js";
import { verticalRange } from "./range.js";
import { flagged } from "./thin.js";
import { Timeline } from "./timeline.js";
import { line } from "./traces.js";

export class ParticlesAtWork extends Timeline {
  constructor(particles) {
    super({ title: "Particles at work", note: "The effective sample size. When it runs low, weak particles are replaced." });
    this.particles = particles;
    this.legend([["solid", "Effective particles"], ["dot", "Resampled"]]);
  }

  async draw(scene) {
    const { series, from, to } = scene;
    this.headline(count(Math.round(series.latest.ess)), `of ${count(this.particles)}`);
    const resampled = this.points(scene, flagged(series.column("resampled"), from, to, 120), "ess");
    await this.plot(scene, [
      line(this.points(scene, this.rows(scene, "ess", 6), "ess", null, true), "Effective particles", { width: 1 }),
      { name: "Resampled", x: resampled.map(({ x }) => x), y: resampled.map(() => 0), mode: "markers", marker: { color: colour("dots", 0.8), size: 4 }, hoverinfo: "skip", cliponaxis: false },
    ], scene.range, { range: [0, 1.05 * this.particles] });
  }
}

export class Fit extends Timeline {
  constructor() {
    super({ title: "Fit to the readings", note: "Each reading's log-likelihood. A dip is one that the model did not foresee." });
    this.legend([["solid", "Log-likelihood"]]);
  }

  async draw(scene) {
    this.headline(figure(scene.series.latest.loglik, 6), "in all");
    const path = this.points(scene, this.rows(scene, "fit", 6), "fit", null, true);
    await this.plot(scene, [line(path, "Log-likelihood", { width: 1 })], scene.range, { range: verticalRange(path) });
  }
}
