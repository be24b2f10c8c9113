// The buttons that choose a stretch of time.

import { openDialog } from "../dialogs.js";
import { alertBox, attempt, button, field, h, write } from "../dom.js";
import { instant, number } from "../parse.js";
import { localIsUtc, showsUtc, switchZone, wallClock, zoneDescription } from "../zone.js";

const HOUR = 3_600_000;
const COUNTS = [["Last 100", { rows: 100 }], ["1,000", { rows: 1000 }]];
const SPANS = [["Hour", { span: HOUR }], ["Day", { span: 24 * HOUR }], ["Week", { span: 168 * HOUR }]];

export class RangePicker {
  /** The latest so many `rows`, the `span` of x up to the latest reading, or with neither, all. */
  window = {};
  /** Two values of x, which take the window's place. Either may be infinite. */
  zoom = null;

  /** `shown()` gives the range of x that is in view. Without `counts`, no window counts rows. */
  constructor({ dated, counts = true, shown, onchange }) {
    Object.assign(this, { dated, shown, onchange });
    const windows = [...(counts ? COUNTS : []), ...(dated ? SPANS : []), ["All", this.window]];
    this.buttons = new Map(windows.map(([label, window]) => [window, button(label, () => this.choose(null, window))]));
    this.custom = button("Range…", () => this.#ask());
    this.element = h("div.segments", { role: "group", "aria-label": "Time in view" }, [...this.buttons.values()], this.custom);
    this.zoneText = h("span");
    this.zoneSwitch = button("", () => (switchZone(), this.#show(), dispatchEvent(new Event("zone"))), ".link");
    this.zoneSwitch.hidden = localIsUtc;
    this.zone = h("span", { hidden: !dated }, this.zoneText, " ", this.zoneSwitch);
    this.#show();
  }

  choose(zoom, window = this.window) {
    Object.assign(this, { zoom, window });
    this.#show();
    this.onchange();
  }

  /** The range of x that is wanted, when the latest reading is at `latest`. */
  wanted(latest) {
    return this.zoom ?? [this.window.span ? latest - this.window.span : -Infinity, Infinity];
  }

  #show() {
    for (const [window, each] of this.buttons) each.ariaPressed = String(!this.zoom && window === this.window);
    this.custom.ariaPressed = String(Boolean(this.zoom));
    write(this.zoneText, `Times are ${zoneDescription()}.`);
    write(this.zoneSwitch, showsUtc() ? "Show local time" : "Show UTC");
  }

  #ask() {
    const input = (x, round) => h("input", this.dated
      ? { type: "datetime-local", step: 1, value: Number.isFinite(x) && wallClock(1000 * round(x / 1000)).slice(0, -4) }
      : { value: Number.isFinite(x) && String(x), autocomplete: "off" });
    const [low, high] = this.shown();
    const [from, to] = [input(low, Math.floor), input(high, Math.ceil)];
    const problem = alertBox();
    const read = ({ value }, label, open) => (value.trim() ? (this.dated ? instant : number)(value.trim(), label) : open);
    const onsubmit = attempt(problem, () => {
      const range = [read(from, "From", -Infinity), read(to, "To", Infinity)];
      if (!(range[0] < range[1])) throw new Error("“From” must come before “To”.");
      dialog.close();
      this.choose(range);
    });
    const dialog = openDialog("Time range", h("form.stack", { onsubmit },
      h("div.fields", field("From", from), field("To", to)),
      h("p.soft.small", this.dated && `Times are ${zoneDescription()}. `, "An empty end is open."),
      problem,
      h("div.row.end", button("Cancel", () => dialog.close()), h("button.primary", "Show"))), ".brief");
  }
}
