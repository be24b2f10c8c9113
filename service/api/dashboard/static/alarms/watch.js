// What a stream's page knows of its alarms: their rules, which are raised, and their past events.

import { call, streamPath } from "../api.js";
import { joined } from "../charts/alarm-marks.js";
import { position } from "../format.js";
import { repeat } from "../pace.js";
import { isThreshold, subject } from "./wording.js";

const KEPT_EVENTS = 1000;
const RETRY_MILLISECONDS = 3000;

/**
 * The socket's frames only say that something has changed, and the server is then asked what. So a
 * break in the socket, or a burst of events, needs no handling of its own.
 */
export class AlarmWatch {
  /** Oldest first. */
  events = [];
  /** When to ask next. */
  #due = Infinity;
  #last = undefined;

  /** It keeps `stream.config.alarms` current. `onchange` is given the stream as it now is. */
  constructor(stream, signal, onchange) {
    Object.assign(this, { stream, raised: stream.alarms ?? [] });
    repeat(signal, 250, async () => {
      if (performance.now() < this.#due) return;
      this.#due = Infinity;
      try {
        const now = await this.#read();
        if (!signal.aborted) onchange(now);
      } catch (error) {
        if (error.status === undefined) throw error;
        this.#due = performance.now() + RETRY_MILLISECONDS; // the socket reports any trouble
      }
    });
  }

  get rules() {
    return new Map(Object.entries(this.stream.config.alarms ?? {}));
  }

  refresh() {
    this.#due = 0;
  }

  /** Hear of the stream, or of its entry in the list. */
  notice({ last_alarm: last, config }) {
    if (last !== this.#last || (config && JSON.stringify(config.alarms) !== JSON.stringify(this.stream.config.alarms))) this.refresh();
  }

  async #read() {
    const path = streamPath(this.stream.id);
    const now = await call("GET", path);
    if (now.last_alarm !== this.#last) {
      const known = this.events.at(-1);
      const { events } = await call("GET", `${path}/alarms`, { query: { limit: KEPT_EVENTS, ...(known && { after: known.id }) } });
      this.events = [...this.events, ...events].slice(-KEPT_EVENTS);
      if (known && events.length === KEPT_EVENTS) this.refresh(); // there may be more
      else this.#last = now.last_alarm;
    }
    this.raised = now.alarms ?? [];
    if (now.config.alarms) this.stream.config.alarms = now.config.alarms;
    else delete this.stream.config.alarms;
    return now;
  }

  /**
   * What belongs on the chart of `name`, whose readings are `channel`: see `alarmTraces`. A large
   * chart also takes the alarms that have no large chart of their own.
   */
  marks(series, { name, channel, large }) {
    const { rules, stream } = this;
    const read = [...stream.channels, ...Object.values(stream.outline.measures)];
    const isHere = (alarm) => {
      const of = rules.has(alarm) ? subject(rules.get(alarm), stream) : undefined;
      const isOf = (each) => of !== undefined && (each === of || each?.startsWith(`${of}[`));
      return isOf(name) || isOf(channel) || (large && !read.some(isOf));
    };
    const names = [...new Set([...this.events.map((event) => event.name), ...series.alarmNames()])].filter(isHere);
    return {
      episodes: names.flatMap((alarm) => joined([...this.#announced(alarm), ...series.alarmed(alarm)]).map(([from, to]) => ({ name: alarm, from, to }))),
      limits: [...rules].filter(([, rule]) => isThreshold(rule) && subject(rule, stream) === name).map(([alarm, { value }]) => ({ name: alarm, value })),
    };
  }

  /**
   * When the events say that an alarm was raised. Estimates say so too, but a thinned history may
   * skip an episode, and a silence has no estimate. Only they cover readings that were filtered again.
   */
  #announced(name) {
    const intervals = [];
    for (const event of this.events) {
      if (event.name !== name || event.epoch !== this.stream.epoch || event.t === null) continue;
      if (event.state === "raised") intervals.push([position(event.t), Infinity]);
      else if (intervals.at(-1)?.[1] === Infinity) intervals.at(-1)[1] = Math.max(intervals.at(-1)[0], position(event.t));
    }
    return intervals;
  }
}
