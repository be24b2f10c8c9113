// Download, reset and delete.

import { call, request, streamPath } from "../api.js";
import { confirm } from "../dialogs.js";
import { attempt, button, h, save } from "../dom.js";
import { may } from "../session.js";

export function actions({ id, plan }, problem) {
  const download = attempt(problem, async () => {
    const response = await request("GET", `${streamPath(id)}/estimates`, { query: { format: "csv" } });
    save(await response.blob(), `${id}.csv`);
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

  return h("div.row", button("Download CSV", download), may("admin", id) && [button("Reset", reset), button("Delete", remove)]);
}
