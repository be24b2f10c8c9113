// Quantities that come round again, such as a bearing. Each has a {low, period}: 0 and 360, say.
// They are drawn unwrapped, so that a line crosses north without a jump, and labelled wrapped.

import { figure } from "../format.js";

/** `value`, moved by whole turns to lie nearest to `near`. With no circle, it is as it was. */
export const unwrapped = (value, near, circle) =>
  circle && Number.isFinite(value) && Number.isFinite(near) ? value - circle.period * Math.round((value - near) / circle.period) : value;

export const wrapped = (value, { low, period }) => value - period * Math.floor((value - low) / period);

/** A trace whose hover shows wrapped values. */
export function withWrappedHover(trace, circle) {
  if (!circle || !trace?.hovertemplate) return trace;
  const customdata = (trace.customdata ?? trace.y).map((value) => (value === null ? null : wrapped(value, circle)));
  return { ...trace, customdata, hovertemplate: "%{customdata:.9~g}" };
}

/** Ticks for an axis whose range leaves the usual turn; otherwise plotly's own will do. */
export function wrappedTicks([from, to], circle, most = 7) {
  if (!circle || (from >= circle.low && to <= circle.low + circle.period)) return {};
  const rough = (to - from) / most;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const round = [1, 2, 5, 10].map((each) => each * decade).find((each) => each >= rough);
  // Past 20 degrees, round numbers no longer divide a turn.
  const parts = [12, 8, 4, 2].map((each) => circle.period / each).find((each) => each >= rough);
  const step = round <= circle.period / 18 ? round : (parts ?? circle.period * Math.ceil(rough / circle.period));
  const tickvals = [];
  for (let at = Math.ceil(from / step); at * step <= to && tickvals.length <= most; at++) tickvals.push(Number((at * step).toPrecision(12)));
  return { tickvals, ticktext: tickvals.map((value) => figure(Number(wrapped(value, circle).toFixed(9)), 10)) };
}
