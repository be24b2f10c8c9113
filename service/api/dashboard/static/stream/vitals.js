// The strip at the top of a stream's page: its latest estimate, its health, its count and its warnings.

import { h, put, write } from "../dom.js";
import { count, counted, figure, leading, moment, when, withUnit } from "../format.js";
import { RECENT, showHealth, warningBox } from "../health.js";

export class Vitals {
  #value = h("b.number");
  #spread = h("span.soft.small");
  #badge = h("span.badge");
  #text = h("span");
  #total = h("span.number");
  #pace = h("span.soft.small");
  #time = h("dd.number");
  #warnings = new Map();
  #shown = "";
  #box = h("div.stack.tight", { hidden: true });

  /** It opens with the stream's own latest estimate, and does not wait for the series. */
  constructor(stream, series) {
    Object.assign(this, { series, entry: stream, units: new Map(Object.entries(stream.outline.units)) });
    this.term = h("span", "Estimate");
    const item = (term, value) => h("div", h("dt", term), value);
    this.element = h("div.stack",
      h("dl.card.vitals",
        item(this.term, h("dd", this.#value, " ", this.#spread)),
        item("Health", h("dd", this.#badge, this.#text)),
        item("Readings", h("dd", this.#total, " ", this.#pace)),
        item("Latest", this.#time)),
      this.#box);
    this.show();
  }

  forgetWarnings() {
    this.#warnings.clear();
  }

  hear({ warnings, seq, t, retracted }) {
    if (retracted) return;
    for (const { code, message } of warnings) {
      this.#warnings.set(code, { message, seq, t, times: (this.#warnings.get(code)?.times ?? 0) + 1 });
    }
  }

  show() {
    const { length, dated } = this.series;
    const [latest, seq] = this.series.seq ? [this.series.latest, this.series.seq] : [this.entry.estimate, this.entry.seq];
    const [key, summary] = leading(latest);
    const [value, spread] = withUnit(summary, this.units.get(key));
    write(this.term, !key || key === "state.level" ? "Estimate" : `Estimate of ${key.replace(/^\w+\./, "")}`);
    write(this.#value, value);
    write(this.#spread, summary?.sd === null && summary.mean !== null ? "too early to say how sure" : spread);
    const reason = showHealth(this.#badge, this.entry);
    write(this.#text, this.entry.health?.status === "alarm" ? "" : reason); // its alarms stand just above
    write(this.#total, count(seq));
    write(this.#time, latest ? when(latest.t) : "–");
    const x = this.series.column("x").subarray(-200);
    write(this.#pace, dated && length > 4 ? pace((x.at(-1) - x[0]) / (x.length - 1) / 1000) : "");

    const warnings = [...this.#warnings];
    const isRecent = (warning) => seq - warning.seq < RECENT;
    if (this.#shown === (this.#shown = warnings.map(([, each]) => `${each.seq} ${isRecent(each)} ${moment(each.t)}`).join())) return;
    const open = this.#box.querySelector("details")?.open;
    const boxes = (recent) => warnings.filter(([, each]) => isRecent(each) === recent).map(([code, { message, t, times }]) =>
      warningBox({ code, message }, ` · ${counted(times, "time")}, last at ${moment(t)}`, recent ? "warn" : "none"));
    const earlier = boxes(false);
    put(this.#box, boxes(true), earlier.length > 0 && h("details.small", { open }, h("summary", "Earlier warnings"), h("div.stack.tight", earlier)));
    this.#box.hidden = !warnings.length;
  }
}

function pace(seconds) {
  if (!(seconds > 0)) return "";
  if (seconds < 0.9) return `· ${figure(1 / seconds, 2)} a second`;
  const [size, unit] = [[86_400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([each]) => seconds >= 0.9 * each);
  return `· every ${figure(seconds / size, 2)} ${unit}`;
}
