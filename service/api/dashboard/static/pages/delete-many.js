// Deleting the streams that are ticked, or all whose names start alike.

import { call, streamPath } from "../api.js";
import { confirm, openDialog } from "../dialogs.js";
import { alertBox, attempt, button, field, h, write } from "../dom.js";
import { counted } from "../format.js";

const NAMED = 5;
const FOR_GOOD = "Their readings and estimates are erased. This cannot be undone.";
const some = (ids, total) => ids.slice(0, NAMED).join(", ") + (total > NAMED ? ", …" : ".");

/** Each id leaves the set `ticked` as its stream goes, so a second try takes up the rest. */
export function deleteTicked(ticked, done) {
  confirm({
    title: `Delete ${counted(ticked.size, "stream")}?`,
    text: `${some([...ticked], ticked.size)} ${FOR_GOOD}`,
    verb: "Delete",
    action: async () => {
      for (const id of [...ticked]) {
        await call("DELETE", streamPath(id)).catch((error) => error.status === 404 || Promise.reject(error));
        ticked.delete(id);
        done();
      }
    },
  });
}

/** The button can be pressed only once the server has counted what this very prefix would take. */
export function deleteByPrefix(start, done) {
  const input = h("input", { value: start, required: true, autocapitalize: "off", spellcheck: "false" });
  const [found, problem] = [h("p.soft", { role: "status" }), alertBox()];
  const remove = h("button.primary.danger", { disabled: true }, "Delete");
  const erase = (prefix, dry) => call("DELETE", "v1/streams", { query: { prefix, dry_run: dry } });

  async function preview() {
    const prefix = input.value;
    remove.disabled = true;
    for (const [element, text] of [[remove, "Delete"], [found, ""], [problem, ""]]) write(element, text);
    if (!prefix) return;
    try {
      const [{ deleted }, { streams }] = await Promise.all([erase(prefix, true), call("GET", "v1/streams", { query: { prefix, limit: NAMED } })]);
      if (prefix !== input.value) return;
      write(found, deleted ? `${some(streams.map(({ id }) => id), deleted)} ${FOR_GOOD}` : "No stream's name starts with this.");
      write(remove, deleted ? `Delete ${counted(deleted, "stream")}` : "Delete");
      remove.disabled = !deleted;
    } catch (error) {
      if (prefix === input.value) write(problem, error.message);
    }
  }

  const onsubmit = attempt(problem, async () => {
    await erase(input.value, false).finally(done);
    dialog.close();
  });
  // Enter in the field must not be what deletes.
  input.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  const dialog = openDialog("Delete many streams", h("form.stack", { onsubmit, oninput: preview },
    field("Names that start with", input), found, problem, h("div.row.end", button("Cancel", () => dialog.close()), remove)), ".brief");
  preview();
}
