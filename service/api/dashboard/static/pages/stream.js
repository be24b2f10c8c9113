// One stream, live.

import { alarmsPanel } from "../alarms/panel.js";
import { raisedCard } from "../alarms/raised.js";
import { AlarmWatch } from "../alarms/watch.js";
import { streamEntry } from "../api.js";
import { alertBox, h, put, write } from "../dom.js";
import { jobsPanel } from "../jobs/panel.js";
import { repeat } from "../pace.js";
import { may } from "../session.js";
import { actions } from "../stream/actions.js";
import { Board, section } from "../stream/board.js";
import { entryCard } from "../stream/entry.js";
import { follow, LIVE_ROWS } from "../stream/feed.js";
import { description, exampleReading, planCard } from "../stream/plan.js";
import { Series } from "../stream/series.js";
import { Vitals } from "../stream/vitals.js";
import { labelLinks } from "./list-row.js";
import { notice } from "./notice.js";
import { curlLine } from "./welcome.js";

// Health is asked for after new readings, and now and then without: a stream can fall silent.
const [BUSY_MILLISECONDS, IDLE_MILLISECONDS] = [1000, 10_000];

export function streamPage(id, signal) {
  const page = h("div.stack");
  const status = h("span.badge", { role: "status", "data-tone": "none" }, "Loading");
  const chosenJob = { id: null };
  // A reset, an edit or an adoption builds the page afresh.
  let built = new AbortController();
  let parts;
  signal.addEventListener("abort", () => built.abort());

  const reread = follow(id, signal, {
    start(stream) {
      const height = stream.seq ? page.offsetHeight : 0;
      page.style.minHeight = `${height}px`; // keeps the reader's place while the charts come back
      setTimeout(() => (page.style.minHeight = ""), 5000);
      built.abort();
      built = new AbortController();
      write(status, "Loading", "none");
      parts = build(page, status, stream, chosenJob, () => reread(), built.signal);
    },
    load: (estimates, stream) => parts.load(estimates, stream),
    estimate: (estimate) => parts.hear(estimate),
    alarm: (last) => parts.alarms.notice({ last_alarm: last }),
    status: (state) => (state === "live" ? write(status, "Live", "live") : write(status, "Reconnecting", "warn")),
    end(title, text) {
      built.abort();
      put(page, notice(title, text, h("a.button", { href: "#/" }, "All streams")));
    },
  });
  return page;
}

/** Fills the page, and returns the functions that take its estimates. */
function build(page, status, stream, chosenJob, reread, signal) {
  const { title, labels } = stream.config;
  const series = new Series(LIVE_ROWS, stream.outline);
  const problem = alertBox();
  const vitals = new Vitals(stream, series);
  const alarms = new AlarmWatch(stream, signal, (now) => {
    vitals.entry = now;
    board.redraw();
  });
  const [raised, rules] = [raisedCard(false), alarmsPanel(stream, series, alarms)];
  const board = new Board(stream, series, alarms, signal);
  const writable = may("write", stream.id);
  const entry = writable && entryCard(stream, series, signal);
  const needed = stream.inputs.filter((name) => stream.outline.inputs[name] === null);
  const example = exampleReading([...stream.channels, ...needed]);
  const waiting = h("div.card.stack.tight", { hidden: stream.seq > 0 || !writable },
    curlLine("Send the first reading, or type one below", `${stream.id}/observations`, example));

  document.title = `${title ?? stream.id} · motes`;
  put(page,
    h("header.heading.row.apart",
      h("div.stack",
        h("a.back", { href: "#/" }, "← Streams"),
        h("div.row", h("h1", title ?? stream.id), status),
        h("p.soft", title ? stream.id : description(stream.config)),
        h("div.labels", labelLinks(labels))),
      actions(stream, problem, () => board.view(), reread)),
    problem, raised.element, vitals.element, waiting, board.main,
    entry?.element,
    section("Alarms", "The server watches for these, whether or not this page is open.", rules.element),
    board.details,
    section("Look back", "The live filter is quick. An analysis goes over the stored readings again, for the careful answer.", jobsPanel(stream, board, chosenJob, signal)),
    section("How it works", null, board.diagnostics, planCard(stream)));

  repeat(signal, 250, async () => {
    raised.show(alarms.raised);
    rules.show();
    vitals.show();
    if (entry) entry.show();
    waiting.hidden ||= series.length > 0;
  });

  const about = ({ title, unit, labels }) => JSON.stringify([title, unit, labels]);
  let asked = performance.now();
  repeat(signal, BUSY_MILLISECONDS, async () => {
    if (series.seq <= vitals.entry.seq && performance.now() - asked < IDLE_MILLISECONDS) return;
    asked = performance.now();
    const now = await streamEntry(stream.id).catch(() => null); // the socket reports any trouble
    if (!now || signal.aborted) return;
    vitals.entry = now;
    if (!now.error && about(now) !== about(stream.config)) reread();
  });

  return {
    alarms,
    load(estimates, now) {
      series.load(estimates);
      if (series.seq === now.seq) series.correct(now.estimate);
      vitals.entry = now;
      alarms.notice(now);
      vitals.forgetWarnings();
      for (const estimate of estimates) vitals.hear(estimate);
      board.reloaded();
    },
    hear(estimate) {
      series.push(estimate);
      vitals.hear(estimate);
      board.viewport.hear(estimate);
    },
  };
}
