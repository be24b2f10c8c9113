// What can be done to a stream from its page.

import { call, request, streamPath } from "../api.js";
import { confirm } from "../dialogs.js";
import { attempt, button, h, save } from "../dom.js";
import { may } from "../session.js";
import { editDialog } from "./edit.js";
import { retractDialog } from "./retract.js";

/** `view()` gives what the charts show, if anything. `reread` has the page read the stream again. */
export function actions(stream, problem, view, reread) {
  const { id, plan } = stream;
  const download = (path, query, name) => attempt(problem, async () => {
    const response = await request("GET", `${streamPath(id)}/${path}`, { query });
    save(await response.blob(), name);
  });

  const retract = attempt(problem, () => {
    if (!view()) throw new Error("There is no reading to retract.");
    retractDialog(stream, view(), reread);
  });

  function reset() {
    const keep = h("input", { type: "checkbox" });
    confirm({
      title: `Reset ${id}?`,
      text: "Its readings and estimates are erased, and it starts over with the same model. This cannot be undone.",
      extra: plan.learning !== "none" && h("label.tick", keep, "Keep what it has learned"),
      verb: "Reset",
      action: () => call("POST", `${streamPath(id)}/reset`, { query: keep.checked && { keep: "params" } }),
    });
  }

  const remove = () => confirm({
    title: `Delete ${id}?`,
    text: "The stream, its readings and its estimates are erased. This cannot be undone.",
    verb: "Delete",
    action: async () => {
      await call("DELETE", streamPath(id));
      location.hash = "#/";
    },
  });

  const exporting = button("Export", download("export", null, `${id}.ndjson`));
  exporting.title = "The config and the kept readings, for Import on the list of streams";
  // On a phone the buttons would push the chart off the screen, so there they fold away.
  const unfold = button("Actions", () => (unfold.ariaExpanded = String(unfold.ariaExpanded !== "true")), ".unfold");
  unfold.ariaExpanded = "false";
  return [unfold, h("div.row.actions",
    may("admin", id) && button("Edit", () => editDialog(stream, reread)),
    button("Download CSV", download("estimates", { format: "csv" }, `${id}.csv`)),
    exporting,
    may("admin", id) && [button("Retract…", retract), button("Reset", reset), button("Delete", remove)])];
}
