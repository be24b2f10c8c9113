// The dialog that adds or changes one alarm. It patches that alarm alone.

import { call, streamPath } from "../api.js";
import { openDialog } from "../dialogs.js";
import { alertBox, attempt, button, h, put, write } from "../dom.js";
import { number } from "../parse.js";
import { clockUnit, describe, durationParts, isThreshold, percent, subject, TIME_UNITS, unitOf, USUAL_PROBABILITY } from "./wording.js";

const threshold = (choice, name, other) => ({
  choice,
  name,
  keys: ["of", "value", "for", "within", "probability"],
  clears: `It clears once the value is just as surely back ${other} the limit, so noise does not make it flap.`,
  lasting: ["Only if it lasts", "Empty raises it at once."],
});

/** Each kind's line in the menu, its suggested name, the keys that it takes, and its help. */
const KINDS = {
  above: threshold("A value goes above a limit", "too-high", "below"),
  below: threshold("A value goes below a limit", "too-low", "above"),
  unusual: { choice: "Something unusual happens", name: "unusual", keys: ["of"], clears: "It first learns what is usual, and clears once all has been ordinary for a while." },
  stuck: { choice: "The sensor is stuck on one value", name: "stuck", keys: ["of", "for"], clears: "It clears when the value changes.", lasting: ["Stuck for", "Empty goes by the stream's own past."] },
  silent: { choice: "Readings stop arriving", name: "silent", keys: ["for"], clears: "It clears at the next valid reading.", lasting: ["Silent for", "Empty goes by the stream's usual gaps."] },
};
/** A merge patch keeps whatever it does not name, such as the keys of the alarm's earlier kind. */
const NO_KEYS = Object.fromEntries(KINDS.above.keys.map((key) => [key, null]));
const CERTAINTIES = new Map([[0.5, "More likely than not"], [0.8, "Fairly sure"], [USUAL_PROBABILITY, "Sure"], [0.99, "Very sure"]]);

const option = (value, text, chosen) => h("option", { value, selected: value === chosen }, text);

/** A labelled control, with a line of help and a place for its fault. */
class Field {
  constructor(key, label, control, help = "", beside = null) {
    const id = `alarm-${key}`;
    Object.assign(this, { control, label: h("label", { for: id }, label), help: h("p.soft", { id: `${id}-help` }, help) });
    this.fault = h("p.fault", { id: `${id}-fault`, role: "alert" });
    control.id = id;
    control.setAttribute("aria-describedby", `${id}-fault ${id}-help`);
    this.element = h("div.field.helped", this.label, h("div.controls", control, beside), this.fault, this.help);
  }

  blame(message) {
    write(this.fault, message);
    this.control.ariaInvalid = message ? "true" : null;
    if (message) this.control.focus();
  }
}

class DurationField extends Field {
  constructor(key, label, help, given, clockUnit) {
    const [amount, unit] = given ? durationParts(given, clockUnit) : ["", clockUnit && "min"];
    super(key, label, h("input", { value: amount, inputmode: "decimal", autocomplete: "off" }), help, h("select"));
    Object.assign(this, { given, first: [amount, unit], unit: this.control.nextElementSibling });
    this.offer(clockUnit, unit);
  }

  /** With no `clockUnit`, the stream's times are plain numbers, and so may the duration be. */
  offer(clockUnit, chosen = this.unit.value || (clockUnit && "min")) {
    const units = Object.entries(TIME_UNITS).filter(([key]) => key !== "ms" || this.first[1] === key);
    put(this.unit, !clockUnit && option("", "units of t", chosen), units.map(([key, word]) => option(key, `${word}s`, chosen)));
    this.unit.ariaLabel = `${this.label.textContent}, unit`;
  }

  read() {
    const [text, unit] = [this.control.value.trim(), this.unit.value];
    if (!text) return null;
    if (text === this.first[0] && unit === this.first[1]) return this.given;
    const amount = number(text, this.label.textContent);
    if (amount < 0) throw new Error("A length of time cannot be negative.");
    return unit ? `${amount.toLocaleString("en-US", { useGrouping: false, maximumFractionDigits: 15 })}${unit}` : amount;
  }
}

/** With no `oldName`, it adds an alarm. `dated` says whether the stream's times are date-times. */
export function alarmDialog(stream, dated, oldName, onsaved) {
  const alarms = new Map(Object.entries(stream.config.alarms ?? {}));
  const old = alarms.get(oldName) ?? { when: stream.outline.quantities.length ? "above" : "unusual" };
  const certainty = old.probability ?? USUAL_PROBABILITY;
  const certainties = [...new Set([...CERTAINTIES.keys(), certainty])].sort((a, b) => a - b);
  const [unit, clock] = [h("span.soft"), clockUnit(old.when, stream, dated)];
  const fields = {
    when: new Field("when", "Tell me when", h("select", Object.entries(KINDS).map(([when, { choice }]) => option(when, choice, old.when)))),
    of: new Field("of", "Watch", h("select")),
    // Not inputmode="decimal": that keypad may have no minus.
    value: new Field("value", "Limit", h("input", { value: old.value, autocomplete: "off" }), "Compared with the estimate, not with single noisy readings.", unit),
    for: new DurationField("for", "", "", old.for, clock),
    within: new DurationField("within", "Warn ahead by", "Also raises it if the limit is expected to be passed this soon.", old.within, clock),
    probability: new Field("probability", "How sure it must be",
      h("select", certainties.map((each) => option(each, [CERTAINTIES.get(each), percent(each)].filter(Boolean).join(", "), certainty))),
      "Surer gives fewer false alarms, but later ones."),
    name: new Field("name", "Name", h("input", { value: oldName, maxlength: 64, autocomplete: "off", autocapitalize: "off", spellcheck: "false" }), "Letters, digits, - and _."),
  };
  const [summary, problem] = [h("p.message.small"), alertBox()];
  let [isNamed, watchesEstimates] = [Boolean(oldName), null];

  const readers = {
    of: ({ control }) => control.value || null,
    value({ control }) {
      if (!control.value.trim()) throw new Error("Type the limit, as a number.");
      return number(control.value.trim(), "Limit");
    },
    for: (field) => field.read(),
    within: (field) => field.read(),
    probability: ({ control }) => (Number(control.value) === certainty ? (old.probability ?? null) : Number(control.value)),
  };

  /** The alarm as typed. A fault is an Error with the `key` of its field. */
  function typed() {
    const when = fields.when.control.value;
    return Object.fromEntries([["when", when], ...KINDS[when].keys.map((key) => {
      try {
        return [key, readers[key](fields[key])];
      } catch (error) {
        throw Object.assign(error, { key });
      }
    })]);
  }

  /** A limit is on something estimated, and the other kinds are on the readings. "" is the default. */
  function offerSubjects() {
    const names = watchesEstimates ? stream.outline.quantities.map(({ name }) => name) : ["Any reading", ...stream.channels];
    const choices = new Map(names.map((name, at) => [at ? name : "", name]));
    const chosen = (watchesEstimates === isThreshold(old) && old.of) || "";
    if (chosen && !choices.has(chosen)) {
      if (chosen === names[0]) choices.delete("");
      choices.set(chosen, chosen);
    }
    put(fields.of.control, [...choices].map(([value, text]) => option(value, text, chosen)));
    return Boolean(chosen) || (watchesEstimates ? names : stream.channels).length > 1;
  }

  function showKind() {
    const when = fields.when.control.value;
    const { keys, name, lasting = ["", ""] } = KINDS[when];
    if (watchesEstimates !== (watchesEstimates = isThreshold({ when }))) fields.of.hasChoice = offerSubjects();
    for (const key of Object.keys(NO_KEYS)) fields[key].element.hidden = !keys.includes(key) || fields[key].hasChoice === false;
    [fields.for.label.textContent, fields.for.help.textContent] = lasting;
    fields.for.offer(clockUnit(when, stream, dated));
    if (isNamed) return;
    let count = 1;
    while (alarms.has((fields.name.control.value = count > 1 ? `${name}-${count}` : name))) count++;
  }

  function showSummary() {
    const when = fields.when.control.value;
    write(unit, unitOf(subject({ when, of: readers.of(fields.of) }, stream), stream) ?? "");
    try {
      write(summary, `${describe(typed(), stream, dated)} ${KINDS[when].clears}`);
    } catch {
      write(summary, KINDS[when].clears); // It is half typed. Saving would say what is wrong.
    }
  }

  function oninput({ target }) {
    isNamed ||= target === fields.name.control;
    const isNewKind = target === fields.when.control;
    for (const field of Object.values(fields)) if (isNewKind || field.element.contains(target)) field.blame("");
    if (isNewKind) showKind();
    showSummary();
  }

  async function send() {
    const [alarm, name] = [typed(), fields.name.control.value.trim()];
    if (name !== oldName) {
      const { config } = await call("GET", streamPath(stream.id)); // someone else may have added it
      if (Object.hasOwn(config.alarms ?? {}, name)) throw Object.assign(new Error("Another alarm has this name."), { key: "name" });
    }
    const json = { alarms: { ...(oldName && { [oldName]: null }), [name]: { ...NO_KEYS, ...alarm } } };
    await call("PATCH", streamPath(stream.id), { json });
  }

  const onsubmit = attempt(problem, async () => {
    for (const field of Object.values(fields)) field.blame("");
    try {
      await send();
    } catch (error) {
      const pointed = /^\/alarms\/[^/]*(?:\/(\w+))?$/.exec(error.pointer ?? "");
      const field = fields[error.key ?? (pointed && (pointed[1] ?? "name"))];
      if (!field || field.element.hidden) throw error;
      // The server names the alarm and its key, which here the field does.
      return field.blame(error.message.replace(/^Alarm '[^']*': '\w+' /, "This "));
    }
    dialog.close();
    onsaved();
  });

  showKind();
  showSummary();
  const dialog = openDialog(oldName ? `Edit the alarm ${oldName}` : "Add an alarm", h("form.stack", { onsubmit, oninput },
    fields.when.element,
    h("div.fields.alarm-fields", ["of", "value", "for", "within", "probability", "name"].map((key) => fields[key].element)),
    summary, problem,
    h("div.row.end", button("Cancel", () => dialog.close()), h("button.primary", "Save"))), ".brief.roomy");
}
