// One stream, live.

import { alertBox, h, put, write } from "../dom.js";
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
  // A reset starts the page afresh, so what is on it lasts for one epoch.
  let epoch = new AbortController();
  let hear;
  signal.addEventListener("abort", () => epoch.abort());

  follow(id, signal, {
    start(stream, capacity) {
      epoch.abort();
      epoch = new AbortController();
      hear = build(page, status, stream, new Series(capacity, stream.outline.events), epoch.signal);
    },
    estimate: (estimate) => hear(estimate),
    status: (state) => (state === "live" ? write(status, "Live", "live") : write(status, "Reconnecting", "warn")),
    end(title, text) {
      epoch.abort();
      put(page, notice(title, text, h("a.button", { href: "#/" }, "All streams")));
    },
  });
  return page;
}

/** Fills the page, and returns the function that takes each estimate. */
function build(page, status, stream, series, signal) {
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
