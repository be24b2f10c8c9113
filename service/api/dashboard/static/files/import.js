// The dialog that makes a stream again from its export.

import { call, streamPath } from "../api.js";
import { openDialog } from "../dialogs.js";
import { alertBox, attempt, button, field, h } from "../dom.js";
import { session } from "../session.js";
import { nameInput, nameOfFile } from "../stream/name.js";

/** An export opens with a config, and that with a model's text, which has a `~` or several lines. */
export async function isExport(file) {
  return /^\{"source":"(?:[^"\\~]|\\[^n])*(?:~|\\n)/.test(await file.slice(0, 4096).text());
}

/** Resolves when the dialog closes. */
export function importDialog(file) {
  const own = nameOfFile(file, /\.(ndjson|jsonl?)$/i);
  const name = nameInput(own.startsWith(session.caller.prefix) ? own : session.caller.prefix + own);
  const problem = alertBox();
  const [submit, cancel] = [h("button.primary", "Import"), button("Cancel", () => dialog.close())];
  const onsubmit = attempt(problem, async () => {
    const id = name.value;
    submit.disabled = cancel.disabled = true; // once sent, it cannot be called back
    await call("POST", `${streamPath(id)}/import`, { body: file }).finally(() => (submit.disabled = cancel.disabled = false));
    dialog.close();
    location.hash = `#/streams/${id}`;
  });
  const dialog = openDialog(file.name, h("form.stack", { onsubmit },
    h("p.soft", "This makes a new stream from an export: its config, with its readings filtered again."),
    field("Name of the new stream", name), problem, h("div.row.end", cancel, submit)));
  dialog.addEventListener("cancel", (event) => cancel.disabled && event.preventDefault());
  return new Promise((resolve) => dialog.addEventListener("close", resolve));
}
