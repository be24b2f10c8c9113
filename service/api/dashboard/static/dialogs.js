// Modal dialogs.

import { alertBox, attempt, button, h } from "./dom.js";

export function openDialog(title, content, kind = "") {
  const dialog = h(`dialog${kind}`, { "aria-label": title }, h("div.stack", h("h2", title), content));
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** Runs `action` if the user agrees. If it fails, the dialog stays and says why. */
export function confirm({ title, text, extra, verb, danger = true, action }) {
  const problem = alertBox();
  const agree = attempt(problem, async () => {
    await action();
    dialog.close();
  });
  const cancel = button("Cancel", () => dialog.close());
  const buttons = h("div.row.end", cancel, button(verb, agree, danger ? ".primary.danger" : ".primary"));
  const dialog = openDialog(title, [h("p.soft", text), extra, problem, buttons], ".brief");
  cancel.focus();
}
