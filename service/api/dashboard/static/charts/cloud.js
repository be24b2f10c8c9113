// The particles as they are now: one quantity as a histogram, or two as a scatter.

import { call, streamPath } from "../api.js";
import { h, put, write } from "../dom.js";
import { colour } from "../theme.js";
import { HISTOGRAM_LAYOUT, histogram } from "./histogram.js";
import { asText, Plot } from "./plot.js";

const DOTS = 600;
const NOTE = "The values that the filter finds plausible now.";

export class Cloud extends Plot {
  #columns = new Map();
  #weights = [];
  #fresh = false;
  #trouble = "";
  #fetched = { seq: 0, until: 0 };

  /** `pair` is the two states to open with, if there are two that are measured. */
  constructor(id, particles, pair, onchange) {
    const first = h("select", { "aria-label": "Quantity", onchange });
    const second = h("select", { "aria-label": "Against", onchange });
    super({ title: particles > 1 ? "Particle cloud" : "Plausible values", note: NOTE, controls: h("div.row", first, second) });
    Object.assign(this, { id, pair, first, second });
  }

  /** Fetches a newer cloud in the background if one is due. Returns whether one has come. */
  poll({ latest, paused }) {
    const { seq, until } = this.#fetched;
    if (seq !== latest.seq && !(paused && seq) && performance.now() > until) this.#fetch(latest.seq);
    return this.#fresh;
  }

  async draw({ latest }) {
    this.#fresh = false;
    const [x, y] = [this.first, this.second].map(({ value }) => this.#columns.get(value));
    const unknown = latest.state[this.first.value]?.sd === null;
    write(this.note, this.#trouble || (unknown ? "It cannot yet say how sure it is." : NOTE));
    this.area.style.visibility = x && !unknown ? "" : "hidden";
    if (!x || unknown) return this.legend([]);
    this.legend([[y ? "spot" : "bars", y ? "Denser is likelier" : "Chance of each value"]]);
    if (!y) return this.render([histogram(x, this.#weights, "Particles", "accent")], HISTOGRAM_LAYOUT);
    const chosen = evenlyByWeight(this.#weights);
    const title = ({ value }) => ({ title: { text: asText(value), standoff: 4, font: { size: 11 } }, automargin: true, showgrid: true });
    const marker = { color: colour("accent", 0.35), size: 4.5 };
    const trace = { x: chosen.map((at) => x[at]), y: chosen.map((at) => y[at]), mode: "markers", marker, hoverinfo: "x+y" };
    await this.render([trace], { xaxis: title(this.first), yaxis: title(this.second) });
  }

  async #fetch(seq) {
    const start = performance.now();
    this.#fetched.until = Infinity;
    try {
      const { weights, state, params } = await call("GET", `${streamPath(this.id)}/particles`);
      this.#weights = weights;
      this.#columns = new Map([...Object.entries(state), ...Object.entries(params)]);
      this.#trouble = this.#columns.size ? "" : "This model has nothing unknown to show.";
    } catch (error) {
      this.#trouble = error.message;
      if (!error.status) seq = 0;
    }
    this.#fresh = true;
    // A large cloud holds up the stream while it is copied, so it is asked for less often.
    this.#fetched = { seq, until: start + Math.max(1000, 10 * (performance.now() - start)) };
    if (this.first.length || !this.#columns.size) return;
    const names = [...this.#columns.keys()];
    put(this.first, names.map((name) => h("option", { value: name, selected: name === this.pair?.[0] }, name)));
    put(this.second, h("option", { value: "" }, "alone"), names.map((name) => h("option", { value: name, selected: name === this.pair?.[1] }, `and ${name}`)));
    this.second.hidden = names.length < 2;
  }
}

/** Systematic resampling, so that the dots' density shows the weights. */
function evenlyByWeight(weights) {
  const chosen = [];
  let sum = 0;
  weights.forEach((weight, at) => {
    for (sum += weight; (chosen.length + 0.5) / DOTS < sum; ) chosen.push(at);
  });
  return chosen;
}
