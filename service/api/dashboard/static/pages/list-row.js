// One stream in the list.

import { sparkline } from "../charts/sparkline.js";
import { h, put, write } from "../dom.js";
import { count, leading, position, when, withUnit } from "../format.js";
import { showHealth } from "../health.js";

const HOUR = 3_600_000;

/** Each links to the list of the streams that have it. */
export const labelLinks = (labels) => Object.entries(labels ?? {}).map((pair) =>
  h("a.label", { href: `#/?${new URLSearchParams({ label: pair.join(":") })}` }, pair.join(":")));

/** The latest reading's time, and when it arrived if that is another matter. */
function age({ estimate, updated }) {
  if (!estimate) return "no readings yet";
  const apart = updated && (typeof estimate.t !== "string" || Math.abs(position(updated) - position(estimate.t)) > HOUR);
  return when(estimate.t) + (apart ? ` · sent ${when(updated)}` : "");
}

export function listRow(id, ontick) {
  const [time, latest, trend, total, badge] = [h("div.soft.small"), h("td"), h("td"), h("td.number"), h("span.badge")];
  const [link, labels] = [h("a.stream", { href: `#/streams/${id}`, title: id }), h("div.labels")];
  const tick = h("input", { type: "checkbox", "aria-label": `Select ${id}`, onchange: () => ontick(tick.checked) });
  const element = h("tr", h("td", h("label", tick)), h("td", link, time, labels), latest, trend, total, h("td", badge));
  let [shown, labelled] = [];

  function show(stream, ticked) {
    const { estimate, error, title, seq = 0, sparkline_unit: unit } = stream;
    tick.checked = ticked;
    showHealth(badge, stream);
    write(link, title ?? id);
    write(time, (title ? `${id} · ` : "") + (error?.detail ?? age(stream)));
    if (labelled !== (labelled = JSON.stringify(stream.labels))) put(labels, labelLinks(stream.labels));
    if (shown === (shown = JSON.stringify([seq, estimate, unit, title]))) return;
    const [key, summary] = leading(estimate);
    const [mean, spread] = withUnit(summary, unit);
    // `level` says nothing that a title or a unit does not.
    const name = key === "state.level" && (title || unit) ? "" : key?.replace(/^\w+\./, "");
    put(latest, h("div.number", mean), h("div.soft.small", [spread, name].filter(Boolean).join(" · ")));
    put(trend, sparkline(stream.sparkline ?? [], stream.sparkline_circle));
    write(total, count(seq));
  }
  return { element, show };
}
