// The latest estimates as columns of numbers, in a fixed amount of memory.

import { unwrapped } from "../charts/circle.js";
import { firstAtLeast } from "../charts/thin.js";
import { position } from "../format.js";
import { isSurprising } from "../health.js";

/**
 * Keys are "x", "seq", "ess", "resampled", "fit", "warned", "surprised", "after_gap", "merged",
 * "state.NAME.mean", "params.NAME.sd", "observed.NAME.value" and so on. What is missing is NaN.
 * Rows are in time order: a merged reading has a row at its own time, with no state or params.
 */
export class Series {
  length = 0;
  /** The last estimate, whole. */
  latest = null;
  #start = 0;
  #columns = new Map();

  /** The last unwrapped mean of each quantity that has a circle. */
  #bearings = new Map();

  /**
   * If the readings are `events`, none is a surprise: only their rate is estimated. `circles` are
   * by "state.NAME" or "observed.NAME", and `measures` gives the state that each channel reads.
   */
  constructor(capacity, { events = false, circles = {}, measures = {} } = {}) {
    Object.assign(this, { capacity, events, circles: new Map(Object.entries(circles)), measures: new Map(Object.entries(measures)) });
  }

  get dated() {
    return typeof this.latest?.t === "string";
  }

  /** A view, which is valid until the next `push`. */
  column(key) {
    const stored = this.#columns.get(key);
    return stored?.subarray(this.#start, this.#start + this.length) ?? new Float64Array(this.length).fill(NaN);
  }

  push(estimate) {
    for (const { code, seq } of estimate.warnings ?? []) if (code === "time_outlier") this.#remove(seq);
    const own = this.#makeRoom();
    // A merged reading's estimate is of the latest time, whose row it corrects.
    const corrects = Boolean(estimate.merged) && this.length > 1;
    let at = corrects ? own - 1 : own;
    const set = (key, value) => {
      if (!this.#columns.has(key)) this.#columns.set(key, new Float64Array(this.#room).fill(NaN));
      this.#columns.get(key)[at] = value ?? NaN;
    };
    for (const group of ["state", "params"]) {
      for (const [name, { mean, sd }] of Object.entries(estimate[group] ?? {})) {
        set(`${group}.${name}.mean`, this.#follow(`${group}.${name}`, mean));
        set(`${group}.${name}.sd`, sd);
      }
    }
    if (corrects) set("merged", false);
    at = own;
    let surprised = false;
    for (const [name, channel] of Object.entries(estimate.observed ?? {})) {
      const key = `observed.${name}`;
      set(`${key}.mean`, this.#follow(key, channel.predicted));
      const near = this.#bearings.get(`state.${this.measures.get(name)}`) ?? this.#bearings.get(key);
      set(`${key}.value`, unwrapped(channel.value, near, this.circles.get(key)));
      set(`observed.${name}.sd`, channel.sd);
      const invalid = estimate.warnings?.some(({ code, message }) => code === "invalid_reading" && `; ${message}`.includes(`; ${name} was `));
      const surprising = invalid || (!this.events && isSurprising(channel, estimate));
      set(`observed.${name}.surprising`, surprising);
      surprised ||= surprising;
    }
    set("x", position((corrects ? estimate.merged : estimate).t));
    set("merged", corrects);
    set("seq", estimate.seq);
    set("ess", estimate.ess);
    set("resampled", estimate.resampled);
    set("fit", estimate.loglik_increment);
    set("warned", estimate.warnings?.length);
    set("surprised", surprised);
    set("after_gap", this.latest !== null && estimate.seq > this.latest.seq + 1);
    if (corrects) this.#sinkLast();
    this.latest = estimate;
  }

  #follow(key, mean) {
    if (!this.circles.has(key) || !Number.isFinite(mean)) return mean;
    this.#bearings.set(key, unwrapped(mean, this.#bearings.get(key), this.circles.get(key)));
    return this.#bearings.get(key);
  }

  copy() {
    const copy = Object.assign(new Series(this.capacity), this);
    copy.#start = this.#start;
    copy.#columns = new Map([...this.#columns].map(([key, column]) => [key, column.slice()]));
    return copy;
  }

  /** The spare quarter means that rows move only once in many pushes. */
  get #room() {
    return Math.ceil(1.25 * this.capacity);
  }

  /** Move the last row to its place in time, which is before the row that it corrected. */
  #sinkLast() {
    const x = this.column("x");
    const [to, last] = [this.#start + firstAtLeast(x.subarray(0, -2), x.at(-1)), this.#start + this.length - 1];
    for (const column of this.#columns.values()) {
      const value = column[last];
      column.copyWithin(to + 1, to, last)[to] = value;
    }
  }

  #remove(seq) {
    const row = this.column("seq").lastIndexOf(seq);
    if (row < 0) return;
    const [at, end] = [this.#start + row, this.#start + this.length--];
    for (const column of this.#columns.values()) column.copyWithin(at, at + 1, end)[end - 1] = NaN;
  }

  #makeRoom() {
    if (this.length === this.capacity) this.#start++;
    else this.length++;
    if (this.#start + this.length > this.#room) {
      for (const column of this.#columns.values()) column.copyWithin(0, this.#start).fill(NaN, this.length - 1);
      this.#start = 0;
    }
    return this.#start + this.length - 1;
  }
}
