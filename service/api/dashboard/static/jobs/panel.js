// A stream's jobs: start one, follow its progress, cancel it, and open its result.

import { call, streamPath } from "../api.js";
import { confirm } from "../dialogs.js";
import { alertBox, attempt, button, h, put, write } from "../dom.js";
import { counted, when, words } from "../format.js";
import { repeat } from "../pace.js";
import { may } from "../session.js";
import { jobForm } from "./form.js";
import { titleOf } from "./kinds.js";
import { resultView } from "./result.js";

const LISTED = 20;
/** With more states or channels, finding the kinds that apply takes the server seconds, so it waits to be asked. */
const SMALL_MODEL = 16;
const TONES = { done: "good", failed: "bad", running: "live" };
const isActive = ({ status }) => status === "queued" || status === "running";

/** `chosen.id` is the job whose result is open. It outlives this panel, which an adoption rebuilds. */
export function jobsPanel(stream, board, chosen, signal) {
  const path = `${streamPath(stream.id)}/jobs`;
  const writable = may("write", stream.id);
  const [form, list, result, problem] = [h("div", h("p.soft", "Finding the analyses that apply…")), h("div.jobs", { hidden: true }), h("div.stack", { hidden: true }), alertBox()];
  const element = h("div.stack", h("div.card.stack", form, list, problem), result);
  let rows = new Map();
  let [shown, due, offered] = [null, 0, false];

  let asked = Math.max(stream.channels.length, Object.keys(stream.estimate?.state ?? {}).length) <= SMALL_MODEL;
  const finding = form.firstChild;
  if (!asked) put(form, button("Choose an analysis", () => ((asked = true), put(form, finding), refreshNow())));

  const refreshNow = () => {
    due = 0;
    hurry();
  };
  const open = (id) => {
    chosen.id = id;
    refreshNow();
  };
  const remove = (job) => call("DELETE", `v1/jobs/${job.id}`).finally(refreshNow);

  function row(job) {
    const bar = h("progress", { max: 1, "aria-label": "Progress" });
    const [badge, text] = [h("span.badge"), h("p.soft.small")];
    const toggle = button("Show", () => open(chosen.id === job.id ? null : job.id));
    const cancel = button("Cancel", attempt(problem, () => remove(job)));
    const discard = button("Remove", () => confirm({ title: "Remove this analysis?", text: "Its result is erased. The stream is unchanged.", verb: "Remove", action: () => remove(job) }), ".quiet");
    return {
      element: h("div.job", h("div", h("h3", titleOf(job.kind)), text), h("div.row", bar, badge), h("div.row", toggle, writable && [cancel, discard])),
      show({ status, progress, error, readings, created }) {
        write(badge, status === "running" ? `${Math.floor(100 * progress)}%` : words(status), TONES[status] ?? "none");
        write(text, error?.detail ?? `${counted(readings?.count ?? 0, "reading")}, ${when(created)}`);
        write(toggle, chosen.id === job.id ? "Hide" : "Show");
        bar.value = progress;
        bar.hidden = cancel.hidden = !isActive({ status });
        discard.hidden = isActive({ status });
        toggle.hidden = status !== "done";
      },
    };
  }

  async function refresh() {
    if (!offered && asked) {
      const start = async (json) => open((await call("POST", path, { json })).id);
      const { kinds } = await call("GET", "v1/jobs/kinds", { query: { stream: stream.id } });
      put(form, writable ? jobForm(kinds, start) : h("p.soft", "Your token may read analyses, but not start them."));
      offered = true;
    }
    const { jobs } = await call("GET", path, { query: { limit: LISTED } });
    if (jobs.some(isActive)) due = 0;
    if (jobs.map(({ id }) => id).join() !== [...rows.keys()].join()) {
      rows = new Map(jobs.map((job) => [job.id, rows.get(job.id) ?? row(job)]));
      put(list, [...rows.values()].map((each) => each.element));
    }
    list.hidden = !jobs.length;
    for (const job of jobs) rows.get(job.id).show(job);

    const wanted = jobs.find(({ id, status }) => id === chosen.id && status === "done")?.id ?? null;
    if (wanted === shown) return;
    const view = wanted && (await resultView(await call("GET", `v1/jobs/${wanted}`), stream, board.series));
    if (signal.aborted) return view?.charts.forEach((chart) => chart.dispose());
    put(result, view?.element);
    result.hidden = !view;
    board.overlay(view?.hindsight, view?.charts ?? []);
    shown = wanted;
  }

  let failed = false;
  const hurry = repeat(signal, 500, async () => {
    if (performance.now() < due) return;
    due = performance.now() + 5000;
    try {
      await refresh();
      if (failed) write(problem, "");
      failed = false;
    } catch (error) {
      if (error.status === undefined) throw error;
      write(problem, error.message);
      failed = true;
    }
  });
  return element;
}
