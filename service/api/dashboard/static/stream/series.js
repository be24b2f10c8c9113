// The latest estimates as columns of numbers, in a fixed amount of memory.

import { unwrapped } from "../charts/circle.js";
import { firstAtLeast } from "../charts/thin.js";
import { position } from "../format.js";
import { isSurprising } from "../health.js";

/**
 * Keys are "x", "seq", "ess", "resampled", "fit", "surprised", "after_gap", "merged",
 * "state.NAME.mean", "params.NAME.sd", "observed.NAME.value", "alarms.NAME" and so on. What is
 * missing is NaN.
 * Rows are in time order: a merged reading has a row at its own time, with no state or params.
 */
export class Series {
  length = 0;
  /** The last estimate, whole. */
  latest = null;
  /** The last seq that it has heard of, and the first from which it lacks none that was fetched. */
  seq = 0;
  firstSeq = 1;
  /** How many rows `load` gave it, and whether the server had left rows out between them. */
  loaded = 0;
  thinned = false;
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

  /** The alarms that any of its estimates has named as raised. */
  alarmNames() {
    return [...this.#columns.keys()].filter((key) => key.startsWith("alarms.")).map((key) => key.slice("alarms.".length));
  }

  /** The intervals of x in which an alarm was raised. One that began before these rows has no start. */
  alarmed(name) {
    const [x, flags, merged] = ["x", `alarms.${name}`, "merged"].map((key) => this.column(key));
    const intervals = [];
    for (let row = 0, was = false; row < this.length; row++) {
      if (merged[row] || was === flags[row] > 0) continue;
      if ((was = !was)) intervals.push([row || this.firstSeq === 1 ? x[row] : -Infinity, x.at(-1)]);
      else intervals.at(-1)[1] = x[row];
    }
    return intervals;
  }

  /** Start again with these estimates, which may have gaps in their seqs. */
  load(estimates) {
    for (const column of this.#columns.values()) column.fill(NaN);
    this.#bearings.clear();
    this.#start = 0;
    const [first, last] = [estimates[0]?.seq ?? 1, estimates.at(-1)?.seq ?? 0];
    Object.assign(this, { length: 0, latest: null, seq: last, firstSeq: first, thinned: last - first >= estimates.length });
    for (const estimate of estimates) this.push(estimate);
    this.loaded = this.length;
  }

  /** After a retraction, the stream's estimate is not the one that its last reading was given. */
  correct(estimate) {
    this.latest = estimate;
    if (estimate && this.column("x").at(-1) === position(estimate.t)) this.#setSummaries(estimate, this.#start + this.length - 1);
  }

  push(estimate) {
    const missed = this.latest !== null && estimate.seq > this.seq + 1;
    this.seq = Math.max(this.seq, estimate.seq);
    if (estimate.retracted) return;
    for (const { code, seq } of estimate.warnings ?? []) if (code === "time_outlier") this.#remove(seq);
    const own = this.#makeRoom();
    // A merged reading's estimate is of the latest time. It corrects that row, if that is here.
    const merged = Boolean(estimate.merged);
    const corrects = merged && this.column("x").at(-2) === position(estimate.t);
    if (corrects) this.#set("merged", own - 1, false);
    if (corrects || !merged) this.#setSummaries(estimate, corrects ? own - 1 : own);
    const set = (key, value) => this.#set(key, own, value);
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
    set("x", position((estimate.merged || estimate).t));
    set("merged", merged);
    set("seq", estimate.seq);
    set("ess", estimate.ess);
    set("resampled", estimate.resampled);
    set("fit", estimate.loglik_increment);
    set("surprised", surprised);
    set("after_gap", missed);
    if (!merged) for (const name of estimate.alarms ?? []) set(`alarms.${name}`, true);
    if (merged) this.#sinkLast(corrects);
    this.latest = estimate;
  }

  #set(key, at, value) {
    if (!this.#columns.has(key)) this.#columns.set(key, new Float64Array(this.#room).fill(NaN));
    this.#columns.get(key)[at] = value ?? NaN;
  }

  #setSummaries(estimate, at) {
    for (const group of ["state", "params"]) {
      for (const [name, { mean, sd }] of Object.entries(estimate[group] ?? {})) {
        this.#set(`${group}.${name}.mean`, at, this.#follow(`${group}.${name}`, mean));
        this.#set(`${group}.${name}.sd`, at, sd);
      }
    }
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

  /** Move the last row to its place in time, which is before any row that it corrected. */
  #sinkLast(corrected) {
    const x = this.column("x");
    const [to, last] = [this.#start + firstAtLeast(x.subarray(0, corrected ? -2 : -1), x.at(-1)), this.#start + this.length - 1];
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
    if (this.length === this.capacity) this.firstSeq = Math.max(this.firstSeq, this.#columns.get("seq")[this.#start++] + 1);
    else this.length++;
    if (this.#start + this.length > this.#room) {
      for (const column of this.#columns.values()) column.copyWithin(0, this.#start).fill(NaN, this.length - 1);
      this.#start = 0;
    }
    return this.#start + this.length - 1;
  }
}
