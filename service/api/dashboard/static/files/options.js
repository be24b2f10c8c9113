// The form for what a user may say about a file. Its fields are the flags of `motes send`.

import { field, h } from "../dom.js";
import { sentence } from "../format.js";

const TEXTS = {
  time: ["Time column", "a name, or none"],
  time_format: ["Time format", "%d/%m/%Y %H:%M"],
  timezone: ["Time zone", "Europe/Paris"],
  where: ["Only rows where", "sensor=A"],
  missing: ["Missing values", "-999"],
  decimal: ["Decimal mark", ". or ,"],
  delimiter: ["Delimiter", ", or ; or tab"],
  header: ["Header line", "0 for none"],
  encoding: ["Encoding", "cp1252"],
  sheet: ["Sheet, file or list", ""],
};
const SWITCHES = { events: "Each row is an event", sort: "Sort by time", skip_bad: "Leave out bad rows", each: "A stream for each" };

const MEANINGS = {
  time_format: { dmy: "Day first", mdy: "Month first", ymd: "Year first", excel: "A date", number: "A plain number", start: "Their start", end: "Their end" },
  header: { 0: "Read it with no header" },
  decimal: { ".": "1,234.5 (decimal point)", ",": "1.234,5 (decimal comma)" },
};

/** A message of the file reader, which speaks of flags, in the terms of this form. */
export function reworded(message) {
  const names = { ...SWITCHES, value: "Column", ...Object.fromEntries(Object.entries(TEXTS).map(([key, [label]]) => [key, label])) };
  return sentence(message
    .replace(/; (choose|say which|pick one) with --.*/, "")
    .replace(/ with --(time-format|decimal) (\S+?)(?=,? (or|and) )/g, "")
    .replace(/--([a-z-]+)/g, (flag, name) => (Object.hasOwn(names, (name = name.replace("-", "_"))) ? `“${names[name]}”` : flag)));
}

/** `mayMakeStreams` offers a stream for each sensor. */
export function optionsForm(names, mayMakeStreams, onchange) {
  const switches = Object.entries(SWITCHES).filter(([key]) => mayMakeStreams || key !== "each");
  const columns = new Map(names.map((name) => [name, h("input", { placeholder: "found by itself" })]));
  const inputs = new Map([
    ...Object.entries(TEXTS).map(([key, [, placeholder]]) => [key, key === "where" ? h("textarea", { placeholder, rows: 1 }) : h("input", { placeholder })]),
    ...switches.map(([key]) => [key, h("input", { type: "checkbox" })]),
  ]);
  const element = h("details", { onchange },
    h("summary", "How to read the file"),
    h("div.fields",
      [...columns].map(([name, input]) => field(`Column for ${name}`, input)),
      Object.entries(TEXTS).map(([key, [label]]) => field(label, inputs.get(key))),
      switches.map(([key, label]) => h("label.tick.small", inputs.get(key), label))));

  return {
    element,
    /** As the pairs of a query. */
    values: () => [
      ...[...columns].filter(([, input]) => input.value).map(([name, input]) => ["value", `${name}=${input.value}`]),
      ...[...inputs].flatMap(([key, input]) => (key in TEXTS ? input.value : input.checked ? "true" : "").split("\n").filter(Boolean).map((value) => [key, value])),
    ],
    /** The answers that a question allows, each with a label and a function that gives it. */
    answers({ option, choices = [], detail, each }) {
      if (option in SWITCHES) return [[SWITCHES[option], () => (inputs.get(option).checked = true)]];
      const channel = detail.match(/--value (\S+?)=COLUMN/)?.[1] ?? names[0];
      const input = option === "value" ? columns.get(channel) : inputs.get(option);
      if (input && !choices.length) {
        element.open = true;
        input.focus();
      }
      const give = (choice) => () => (option === "where" ? addCondition(input, choice) : (input.value = choice));
      return [
        ...(each ? [[SWITCHES.each, () => (inputs.get("each").checked = true), ".primary"]] : []),
        ...choices.slice(0, 40).map((choice) => [labelOf(option, choice), give(choice)]),
      ];
    },
  };
}

function labelOf(option, choice) {
  if (option === "where") return choice.slice(choice.indexOf("=") + 1) || "(empty)";
  const known = MEANINGS[option] ?? {};
  return Object.hasOwn(known, choice) ? known[choice] : option === "header" ? `Line ${choice}` : choice;
}

/** One condition a line. A new one takes the place of any on the same column. */
function addCondition(input, condition) {
  const column = condition.slice(0, condition.indexOf("=") + 1);
  const lines = [...input.value.split("\n").filter((line) => line && !line.startsWith(column)), condition];
  Object.assign(input, { value: lines.join("\n"), rows: lines.length });
}
