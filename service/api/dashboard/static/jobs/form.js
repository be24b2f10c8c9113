// Choosing a kind of job and its options. The fields come from the server's schema of each kind.

import { alertBox, attempt, field, h, put, write } from "../dom.js";
import { sentence, words } from "../format.js";
import { json, number } from "../parse.js";
import { inOrder, titleOf } from "./kinds.js";

const EXAMPLES = { object: '{"name": 1}', array: "[1, 2, 3]" };

export function jobForm(kinds, start) {
  const group = (label, applies) => {
    const some = inOrder(kinds).filter((kind) => kind.applies === applies);
    return some.length > 0 && h("optgroup", { label }, some.map(({ name }) => h("option", { value: name }, titleOf(name))));
  };
  const select = h("select", { onchange: choose }, group("For this model", true), group("Not for this model", false));
  const [about, fields, problem] = [h("p.soft.small"), h("div.stack.tight"), alertBox()];
  const submit = h("button.primary", "Start");
  let options = [];

  function choose() {
    const { summary, applies, reason, options: schema } = kinds.find(({ name }) => name === select.value);
    options = Object.entries(schema.properties).map(([name, property]) => option(name, property, schema.required?.includes(name)));
    const some = (required) => h("div.fields", options.filter((each) => each.required === required).map(({ element }) => element));
    write(about, applies ? summary : `${summary} ${sentence(reason)}`);
    write(problem, "");
    put(fields, schema.required && some(true), h("details.small", h("summary", "Options"), some(false)));
    fields.hidden = submit.disabled = !applies;
  }
  choose();

  const onsubmit = attempt(problem, async () => start({ kind: select.value, ...Object.fromEntries(options.flatMap(({ read }) => read())) }));
  return h("form.stack.tight", { onsubmit }, h("div.entry.wide", field("Analysis", select), submit), about, fields, problem);
}

function option(name, property, required = false) {
  const { type } = property.anyOf?.find((each) => each.type !== "null") ?? property;
  const input = h("input", { required, placeholder: required ? "" : (EXAMPLES[type] ?? property.default ?? "automatic"), spellcheck: "false" });
  const parse = { string: (text) => text, integer: whole, number }[type] ?? json;
  const element = field(words(name), input);
  element.append(h("small.soft", property.description));
  return { element, required, read: () => (input.value.trim() ? [[name, parse(input.value.trim(), words(name))]] : []) };
}

/** Digits go to the server as they were typed, since a seed may not fit in a number. */
function whole(text, label) {
  const value = number(text, label);
  return /^[1-9]\d{15,}$/.test(text) && JSON.rawJSON ? JSON.rawJSON(text) : value;
}
