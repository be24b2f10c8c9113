// The dialog that changes a stream's config. It sends only what was changed, as a merge patch.

import { call, streamPath } from "../api.js";
import { openDialog } from "../dialogs.js";
import { alertBox, attempt, button, field, h, put } from "../dom.js";
import { sentence } from "../format.js";
import { modelEditor } from "../pages/editor.js";
import { isObject, jsonObject, labelLines } from "../parse.js";

/** The keys that apply from now on. A change to any other filters the kept readings again. */
const FROM_NOW_ON = new Set(["title", "unit", "labels", "alarms", "valid", "late", "clock", "history"]);

/** The RFC 7386 patch that makes `wanted` of `old`. Both are objects, in which null is absent. */
export function mergePatch(old, wanted) {
  const own = (object, key) => (Object.hasOwn(object, key) ? object[key] : null) ?? null;
  return Object.fromEntries([...new Set([...Object.keys(old), ...Object.keys(wanted)])].flatMap((key) => {
    const [before, after] = [own(old, key), own(wanted, key)];
    if (!(isObject(before) && isObject(after))) return JSON.stringify(before) === JSON.stringify(after) ? [] : [[key, after]];
    const inner = mergePatch(before, after);
    return Object.keys(inner).length ? [[key, inner]] : [];
  }));
}

export function editDialog({ id, config }, onsaved) {
  const { tables, ...old } = config; // they may be too large to show, and stay as they are
  const { title = "", unit = "", labels = {}, source, ...others } = old;
  const titleInput = h("input", { value: title, placeholder: id, maxlength: 200 });
  const unitInput = h("input", { value: isObject(unit) ? JSON.stringify(unit) : unit, placeholder: '°C, or {"x": "m"}', autocapitalize: "off" });
  const lines = Object.entries(labels ?? {}).map((pair) => pair.join(":"));
  const labelsInput = h("textarea", { rows: Math.max(2, lines.length), placeholder: "room:cellar", autocapitalize: "off" }, lines.join("\n"));
  const settingLines = Object.entries(others).map(([key, value]) => `  "${key}": ${JSON.stringify(value)}`);
  const settings = h("textarea.code", { rows: 10, spellcheck: "false", wrap: "off" }, `{\n${settingLines.join(",\n")}\n}`);
  const editor = modelEditor(() => {});
  editor.text = source;
  const shownSource = editor.text; // a text area changes line ends
  const problem = alertBox();
  const again = h("p.message", { "data-tone": "warn", hidden: true }, "Saving filters the kept readings again under the new settings, and replaces their estimates.");

  function patch() {
    const [unitText, labelsText] = [unitInput.value.trim(), labelsInput.value];
    const typed = labelsText === lines.join("\n") ? labels : labelLines(labelsText);
    return mergePatch(old, {
      title: titleInput.value.trim() || null,
      unit: unitText.startsWith("{") ? jsonObject(unitText, "Unit") : unitText || null,
      labels: Object.keys(typed ?? {}).length ? typed : null,
      source: editor.text === shownSource ? source : editor.text,
      ...jsonObject(settings.value, "Settings"),
    });
  }

  function oninput() {
    try {
      again.hidden = Object.keys(patch()).every((key) => FROM_NOW_ON.has(key));
    } catch {
      // It is half typed. Saving would say what is wrong.
    }
  }

  const onsubmit = attempt(problem, async () => {
    const json = patch();
    if (!Object.keys(json).length) return dialog.close();
    save.disabled = cancel.disabled = true; // once sent, it cannot be called back
    const { refiltered } = await call("PATCH", streamPath(id), { json })
      .catch((error) => (editor.mark(error.line), Promise.reject(error)))
      .finally(() => (save.disabled = cancel.disabled = false));
    onsaved();
    if (!refiltered || refiltered.whole) return dialog.close();
    put(form, h("p", sentence(refiltered.message)), h("div.row.end", button("Done", () => dialog.close(), ".primary")));
  });

  const [save, cancel] = [h("button.primary", "Save"), button("Cancel", () => dialog.close())];
  const form = h("form.stack", { onsubmit, oninput },
    h("div.fields", field("Title", titleInput), field("Unit", unitInput)),
    field("Labels, one key:value a line", labelsInput),
    h("details", h("summary", "Settings"), field("Settings, as JSON", settings)),
    h("details", h("summary", "Model"), editor.element),
    again, problem, h("div.row.end", cancel, save));
  const dialog = openDialog(`Edit ${id}`, form, ".brief.wide");
  dialog.addEventListener("cancel", (event) => cancel.disabled && event.preventDefault());
}
