// Adding readings by hand: typed, or from a file.

import { call, streamPath } from "../api.js";
import { alertBox, attempt, field, h } from "../dom.js";
import { acceptDrops, filePicker } from "../files/drop.js";
import { uploadDialog } from "../files/upload.js";
import { instant, isNumber, number, numbers } from "../parse.js";
import { byArray, shapeOf } from "./arrays.js";

/** `show()` keeps the card in step with the kind of the stream's times. */
export function entryCard(stream, series, signal) {
  const box = (placeholder) => h("input", { placeholder, autocomplete: "off" });
  const boxes = (names, placeholder) => [...byArray(names)].map(([name, elements]) => {
    const shape = shapeOf(elements);
    const hint = `${shape.join(" × ")} values: 1.5, 2, …`;
    return { name, elements, isArray: shape.length > 0, input: box(shape.length ? hint : placeholder(name)) };
  });
  const channels = boxes(stream.channels, (name) => stream.outline.units[`observed.${name}`] ?? "a reading");
  const fields = [...channels, ...boxes(stream.inputs, (name) => String(stream.outline.inputs[name] ?? "needed"))];
  const time = box("");
  const problem = alertBox();

  function stamp() {
    const text = time.value.trim();
    if (isNumber(text)) return Number(text);
    // Left to itself, a stream that counts would put the reading one unit of time after its last.
    if (text.toLowerCase() === "now" || (!text && series.dated && stream.config.clock !== "arrival")) return new Date().toISOString();
    return text ? new Date(instant(text, "time")).toISOString() : undefined;
  }

  const onsubmit = attempt(problem, async () => {
    const pairs = fields.flatMap(({ name, elements, isArray, input }) => {
      const text = input.value.trim();
      if (!text) return [];
      const values = isArray ? numbers(text, name, elements.length) : [number(text, name)];
      return elements.map((element, at) => [element, values[at]]);
    });
    if (!pairs.length && !time.value.trim()) throw new Error("Type a reading first.");
    const json = Object.fromEntries([...pairs, ["t", stamp()]]);
    const sent = [...channels.map(({ input }) => input), time].map((input) => [input, input.value]);
    await call("POST", `${streamPath(stream.id)}/observations`, { json }).catch((error) => {
      throw error.status ? error : new Error("The server did not answer. Once it is back, check whether this reading arrived.");
    });
    for (const [input, text] of sent) if (input.value === text) input.value = "";
    sent[0][0].focus({ preventScroll: true });
  });

  const openFile = (file) => uploadDialog(file, stream);
  acceptDrops(signal, openFile);
  const labelled = ({ name, input, isArray }) => Object.assign(field(name, input), isArray && { className: "field array" });
  return {
    element: h("form.card.stack.tight", { onsubmit, "aria-label": "Add readings" },
      h("div.entry",
        fields.map(labelled),
        field("time", time),
        h("button.primary", "Add"),
        h("div.or", h("span.soft.small", "Or drop a CSV, Excel or JSON file"), filePicker("Choose a file", openFile))),
      problem),
    show: () => (time.placeholder = series.dated || stream.config.clock === "arrival" ? "now" : "optional"),
  };
}
