// The dialog for a file: shows how it was read, asks what is unclear, then has it filtered.

import { call } from "../api.js";
import { openDialog } from "../dialogs.js";
import { alertBox, attempt, bullets, button, field, h, put, table, write } from "../dom.js";
import { counted } from "../format.js";
import { session } from "../session.js";
import { nameInput, nameOfFile } from "../stream/name.js";
import { optionsForm, reworded } from "./options.js";

/** For `stream`, or for a new one if that is null. Resolves when the dialog closes. */
export function uploadDialog(file, stream) {
  const suggested = session.caller.prefix + nameOfFile(file);
  const name = nameInput(suggested);
  const options = optionsForm(stream ? [...stream.channels, ...stream.inputs] : ["value"], !stream, preview);
  const report = h("div.stack", { "aria-live": "polite" });
  const problem = alertBox();
  const submit = h("button.primary", "Filter");
  const cancel = button("Cancel", () => dialog.close());
  const naming = field("Name of the new stream", name);
  let previews = 0;
  let showIds = () => {};
  name.addEventListener("input", () => showIds());

  function send(id, apply) {
    const query = [...options.values(), ["create", !stream], ["apply", apply]];
    return call("POST", `dashboard/streams/${encodeURIComponent(id)}/file`, { body: file, query });
  }

  async function preview() {
    const mine = ++previews;
    submit.disabled = true;
    write(problem, "");
    if (!report.hasChildNodes()) put(report, h("p.soft", "Reading the file…"));
    const answer = await send(stream?.id ?? suggested, false).catch((error) => ({ error }));
    if (mine !== previews) return;
    if (!answer.error) return show(answer);
    put(report);
    write(problem, answer.error.message);
  }

  function show({ question, count, known, notes, first, last, streams }) {
    showIds = () => {};
    write(naming.firstChild, streams ? "Start of the new streams' names" : "Name of the new stream");
    submit.disabled = !count || Boolean(question);
    if (question) {
      const answers = options.answers(question).map(([label, give, kind]) => button(label, () => (give(), preview()), kind));
      const ask = question.choices?.length > 1 && h("b", question.each || question.option === "where" ? " Which do you want?" : " Which is right?");
      return put(report, h("div.message.stack.tight", { "data-tone": "warn" }, h("p", reworded(question.detail), ask), h("div.row", answers)));
    }
    submit.textContent = count ? `Filter ${counted(count, "reading")}` : "Filter";
    const keys = [...new Set(first.flatMap(Object.keys))].filter((key) => key !== "id");
    const cells = (row) => keys.map((key) => String(row[key] ?? "missing"));
    const skipped = count > first.length + last.length ? [keys.map(() => "⋮")] : [];
    const headings = keys.map((key) => (key === "t" ? "time" : key));
    const rows = h("div");
    if (streams) {
      submit.textContent += ` in ${counted(streams.length, "stream")}`;
      const row = ({ id, count, first }) => [id.replace(suggested, () => name.value), count.toLocaleString(), ...cells(first)];
      showIds = () => put(rows, table(["stream", "readings", ...headings.map((text) => `first ${text}`)], streams.map(row)));
      showIds();
    } else put(rows, table(headings, [...first.map(cells), ...skipped, ...last.map(cells)]));
    put(report,
      count > 0 && rows,
      known > 0 && h("p.message", count ? `The stream has the first ${counted(known, "row")} already.` : "The stream has all of this file already."),
      h("div.soft.small", bullets(notes.map(reworded))));
    if (count && !options.element.contains(document.activeElement) && document.activeElement !== name) submit.focus();
  }

  const onsubmit = attempt(problem, async () => {
    const id = stream?.id ?? name.value;
    submit.disabled = cancel.disabled = true; // once sent, it cannot be called back
    const answer = await send(id, true).finally(() => (submit.disabled = cancel.disabled = false));
    if (answer.question) return show(answer);
    const open = () => (location.hash = answer.streams ? "#/" : `#/streams/${id}`);
    dialog.addEventListener("close", open);
    if (!answer.refused) return dialog.close();
    const outcome = `${counted(answer.accepted, "reading")} filtered, and ${counted(answer.refused, "row")} left out:`;
    put(form, h("p", outcome), h("div.soft.small", bullets(answer.reasons)), h("div.row.end", button("Done", () => dialog.close(), ".primary")));
  });

  const form = h("form.stack", { onsubmit },
    report, !stream && naming, options.element, problem, h("div.row.end", cancel, submit));
  const dialog = openDialog(file.name, form);
  dialog.addEventListener("cancel", (event) => cancel.disabled && event.preventDefault());
  cancel.focus();
  preview();
  return new Promise((resolve) => dialog.addEventListener("close", resolve));
}
