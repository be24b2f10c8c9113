// One stream, live.

import { alertBox, h, put, write } from "../dom.js";
import { jobsPanel } from "../jobs/panel.js";
import { repeat } from "../pace.js";
import { may } from "../session.js";
import { actions } from "../stream/actions.js";
import { Board, section } from "../stream/board.js";
import { entryCard } from "../stream/entry.js";
import { follow } from "../stream/feed.js";
import { description, exampleReading, planCard } from "../stream/plan.js";
import { Series } from "../stream/series.js";
import { Vitals } from "../stream/vitals.js";
import { notice } from "./notice.js";
import { curlLine } from "./welcome.js";

export function streamPage(id, signal) {
  const page = h("div.stack");
  const status = h("span.badge", { role: "status", "data-tone": "none" }, "Connecting");
  const chosenJob = { id: null };
  // A reset or an adoption builds the page afresh.
  let built = new AbortController();
  let hear;
  signal.addEventListener("abort", () => built.abort());

  follow(id, signal, {
    start(stream, capacity) {
      const height = stream.seq ? page.offsetHeight : 0;
      page.style.minHeight = `${height}px`; // keeps the reader's place while the charts come back
      setTimeout(() => (page.style.minHeight = ""), 5000);
      built.abort();
      built = new AbortController();
      hear = build(page, status, stream, new Series(capacity, stream.outline), chosenJob, built.signal);
    },
    estimate: (estimate) => hear(estimate),
    status: (state) => (state === "live" ? write(status, "Live", "live") : write(status, "Reconnecting", "warn")),
    end(title, text) {
      built.abort();
      put(page, notice(title, text, h("a.button", { href: "#/" }, "All streams")));
    },
  });
  return page;
}

/** Fills the page, and returns the function that takes each estimate. */
function build(page, status, stream, series, chosenJob, signal) {
  const problem = alertBox();
  const vitals = new Vitals(series);
  const board = new Board(stream, series, signal);
  const writable = may("write", stream.id);
  const needed = stream.inputs.filter((name) => stream.outline.inputs[name] === null);
  const example = exampleReading([...stream.channels, ...needed]);
  const waiting = h("div.card.stack.tight", { hidden: stream.seq > 0 || !writable },
    curlLine("Send the first reading, or type one below", `${stream.id}/observations`, example));

  put(page,
    h("header.heading.row.apart",
      h("div.stack",
        h("a.back", { href: "#/" }, "← Streams"),
        h("div.row", h("h1", stream.id), status),
        h("p.soft", description(stream.config))),
      actions(stream, problem)),
    problem, vitals.element, waiting, board.main,
    writable && entryCard(stream, signal),
    board.details,
    section("Look back", "The live filter is quick. An analysis goes over the stored readings again, for the careful answer.", jobsPanel(stream, board, chosenJob, signal)),
    section("How it works", null, board.diagnostics, planCard(stream)));

  repeat(signal, 250, async () => {
    vitals.show();
    waiting.hidden ||= series.length > 0;
  });
  return (estimate) => {
    series.push(estimate);
    vitals.hear(estimate);
  };
}
