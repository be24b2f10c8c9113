// The streams, a page at a time. The server searches, so their number does not matter.

import { call } from "../api.js";
import { sparkline } from "../charts/sparkline.js";
import { alertBox, attempt, button, h, put, write } from "../dom.js";
import { acceptDrops, filePicker } from "../files/drop.js";
import { uploadDialog } from "../files/upload.js";
import { count, plusMinus, when } from "../format.js";
import { glance } from "../health.js";
import { repeat } from "../pace.js";
import { may, refreshSession, session } from "../session.js";
import { welcome } from "./welcome.js";

const PAGE = 50;

export function listPage(signal) {
  let cursors = [""];
  let next = null;
  let rows = new Map();
  const openFile = (file) => uploadDialog(file, null);
  const setDemo = (method) => async () => {
    await call(method, "dashboard/demo");
    await refreshSession();
    refresh();
  };
  const turnTo = (wanted) => {
    cursors = wanted;
    refresh();
  };

  const [offline, problem] = [alertBox(), alertBox()];
  const search = h("input.search", { type: "search", placeholder: "Search by name", "aria-label": "Search streams", oninput: () => turnTo([""]) });
  const body = h("tbody");
  const nothing = h("p.nothing");
  const earlier = button("Previous", () => turnTo(cursors.slice(0, Math.max(1, cursors.length - 1))));
  const later = button("Next", () => next && next !== cursors.at(-1) && turnTo([...cursors, next]));
  const pager = h("nav.row.end", { "aria-label": "Pages" }, earlier, later);
  const demo = h("div.row.apart",
    h("p.soft.small", "The demo's streams are simulated. They live in memory, and are never stored."),
    may("admin", "simulated.") && button("Stop the demo", attempt(problem, setDemo("DELETE")), ".quiet"));
  const headings = ["Stream", "Estimate", "Trend", "Readings", "Health"];
  const list = h("div.stack", { hidden: true },
    h("h1", "Streams"),
    h("div.row.apart", search, may("write") && h("div.row", filePicker("Filter a file", openFile), h("a.button.primary", { href: "#/new" }, "New stream"))),
    h("div.card.listing", h("table.streams", h("thead", h("tr", headings.map((text) => h("th", { scope: "col" }, text)))), body), nothing),
    pager, problem, demo);
  const empty = h("div", { hidden: true }, welcome(setDemo("POST"), openFile));

  const asked = () => ({ contains: search.value.trim(), after: cursors.at(-1), limit: PAGE, sparkline: 60 });
  const refresh = repeat(signal, 1000, async () => {
    const query = asked();
    const page = await call("GET", "v1/streams", { query }).catch((error) => write(offline, `${error.message} Trying again…`));
    if (!page || JSON.stringify(query) !== JSON.stringify(asked())) return;
    write(offline, "");
    if (!page.streams.length && cursors.length > 1) return turnTo(cursors.slice(0, -1));
    next = page.next;
    // Rows are kept from one refresh to the next, or the keyboard would lose its place.
    rows = new Map(page.streams.map(({ id }) => [id, rows.get(id) ?? row(id)]));
    for (const stream of page.streams) rows.get(stream.id).show(stream);
    const wanted = new Set([...rows.values()].map(({ element }) => element));
    for (const element of [...body.children]) if (!wanted.has(element)) element.remove();
    [...wanted].forEach((element, at) => body.children[at] === element || body.insertBefore(element, body.children[at] ?? null));
    write(nothing, `No stream has “${query.contains}” in its name.`);
    nothing.hidden = rows.size > 0;
    empty.hidden = rows.size > 0 || query.contains !== "";
    list.hidden = !empty.hidden;
    [earlier.disabled, later.disabled] = [cursors.length === 1, !next];
    pager.hidden = earlier.disabled && later.disabled;
    demo.hidden = !session.demo.some((id) => rows.has(id));
  }, 10);

  if (may("write")) acceptDrops(signal, openFile);
  return h("div.page.stack", offline, list, empty);
}

function row(id) {
  const [time, latest, trend, total, badge] = [h("div.soft.small"), h("td"), h("td"), h("td.number"), h("span.badge")];
  const name = h("td", h("a", { href: `#/streams/${id}`, title: id }, id), time);
  const element = h("tr", name, latest, trend, total, h("td", badge));
  let shown;
  function show(stream) {
    const { estimate, error, epoch, seq = 0 } = stream;
    const { label, tone } = glance(stream);
    write(badge, label, tone);
    write(time, error?.detail ?? (estimate ? when(estimate.t) : "no readings yet"));
    if (shown === (shown = `${epoch} ${seq}`)) return;
    const [first] = [estimate?.state, estimate?.params].flatMap((group) => Object.entries(group ?? {}));
    const [mean, spread] = plusMinus(first?.[1]);
    put(latest, h("div.number", mean, " ", h("span.soft.small", spread)), h("div.soft.small", first?.[0]));
    put(trend, sparkline(stream.sparkline ?? []));
    write(total, count(seq));
  }
  return { element, show };
}
