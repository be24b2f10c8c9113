// Adding readings by hand: typed, or from a file.

import { call, streamPath } from "../api.js";
import { alertBox, attempt, field, h } from "../dom.js";
import { acceptDrops, filePicker } from "../files/drop.js";
import { uploadDialog } from "../files/upload.js";
import { isNumber, number } from "../parse.js";

export function entryCard(stream, signal) {
  const box = (placeholder) => h("input", { placeholder, autocomplete: "off" });
  const defaults = stream.outline.inputs;
  const channels = stream.channels.map((name) => [name, box("a reading")]);
  const inputs = stream.inputs.map((name) => [name, box(String(defaults[name] ?? "needed"))]);
  const time = box("optional");
  const problem = alertBox();

  const onsubmit = attempt(problem, async () => {
    const typed = [...channels, ...inputs].map(([name, { value }]) => [name, value.trim()]).filter(([, text]) => text);
    const pairs = typed.map(([name, text]) => [name, number(text, name)]);
    const t = time.value.trim();
    if (t) pairs.push(["t", isNumber(t) ? Number(t) : t]);
    if (!pairs.length) throw new Error("Type a reading first.");
    const sent = [...channels.map(([, input]) => input), time].map((input) => [input, input.value]);
    await call("POST", `${streamPath(stream.id)}/observations`, { json: Object.fromEntries(pairs) }).catch((error) => {
      throw error.status ? error : new Error("The server did not answer. Once it is back, check whether this reading arrived.");
    });
    for (const [input, text] of sent) if (input.value === text) input.value = "";
    sent[0][0].focus({ preventScroll: true });
  });

  const openFile = (file) => uploadDialog(file, stream);
  acceptDrops(signal, openFile);
  return h("form.card.stack.tight", { onsubmit, "aria-label": "Add readings" },
    h("div.entry",
      [...channels, ...inputs].map(([name, input]) => field(name, input)),
      field("time", time),
      h("button.primary", "Add"),
      h("div.or", h("span.soft.small", "Or drop a CSV, Excel or JSON file"), filePicker("Choose a file", openFile))),
    problem);
}
