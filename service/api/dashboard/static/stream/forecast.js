// Keeps a forecast to hand that reaches a little beyond what is in view.

import { call, streamPath } from "../api.js";

const STEPS = 16;
const MOST_TRANSITIONS_A_STEP = 20;
const MILLISECONDS = { ms: 1, s: 1e3, min: 6e4, h: 3.6e6, d: 8.64e7 };

export class Forecaster {
  steps = [];
  /** Why there is no forecast, if there can be none. */
  obstacle = "";
  #asked = "";
  #until = 0;

  constructor(stream) {
    this.stream = stream;
    const needed = Object.keys(stream.outline.inputs).filter((name) => stream.outline.inputs[name] === null);
    if (needed.length) this.obstacle = `A forecast needs the future values of ${needed.join(", ")}.`;
  }

  /** The stream has changed with no new reading. */
  forget() {
    [this.steps, this.#asked] = [[], ""];
  }

  /** How far ahead it looks, along the x axis, and in how many steps of what length. */
  plan(series, span) {
    const { step, time_unit: unit } = this.stream.config;
    const scale = series.dated ? MILLISECONDS[unit] : 1;
    const wanted = span / 9 / scale || step || 1;
    if (!step) return { steps: STEPS, dt: wanted / STEPS, reach: wanted * scale };
    const dt = step * Math.min(MOST_TRANSITIONS_A_STEP, Math.ceil(wanted / STEPS / step));
    const steps = Math.min(STEPS, Math.ceil(wanted / dt));
    return { steps, dt, reach: steps * dt * scale };
  }

  /** Resolves to whether `steps` changed. The stream spends at most a tenth of its time on this. */
  async refresh(series, span) {
    const { steps, dt } = this.plan(series, span);
    const [asked, start] = [`${series.latest.seq} ${steps} ${dt}`, performance.now()];
    if (this.obstacle || asked === this.#asked || start < this.#until) return false;
    try {
      this.steps = (await call("POST", `${streamPath(this.stream.id)}/forecast`, { json: { steps, dt } })).forecast;
      this.#asked = asked;
      this.#until = start + 10 * (performance.now() - start);
    } catch (error) {
      this.steps = [];
      this.#until = start + 3000;
      if (error.status === 422) this.obstacle = `No forecast: ${error.message}`;
    }
    return true;
  }
}
