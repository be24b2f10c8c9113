// The streams, a page at a time. The server searches and sorts, so their number does not matter.

import { MOST_RAISED, raisedCard } from "../alarms/raised.js";
import { call } from "../api.js";
import { alertBox, arrange, attempt, button, h, write } from "../dom.js";
import { acceptDrops, filePicker } from "../files/drop.js";
import { importDialog, isExport } from "../files/import.js";
import { uploadDialog } from "../files/upload.js";
import { repeat } from "../pace.js";
import { may, refreshSession, session } from "../session.js";
import { MOST_COMPARED } from "./compare.js";
import { deleteByPrefix, deleteTicked } from "./delete-many.js";
import { listRow } from "./list-row.js";
import { welcome } from "./welcome.js";

const PAGE = 50;
const ORDERS = { id: "By name", health: "Worst health first", updated: "Latest reading first" };

/** `query` is that of the page's address, where the search is kept for the way back. */
export function listPage(query, signal) {
  let cursors = [""];
  let next = null;
  let rows = new Map();
  const ticked = new Set();
  const openFile = async (file) => ((await isExport(file)) ? importDialog(file) : uploadDialog(file, null));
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
  const search = h("input.search", { type: "search", placeholder: "Search by name", "aria-label": "Search streams", value: query.get("contains") });
  const label = h("input.search", { type: "search", placeholder: "Label key:value", "aria-label": "Label", autocapitalize: "off", value: query.get("label") });
  const order = h("select", { "aria-label": "Order" }, Object.entries(ORDERS).map(([value, text]) => h("option", { value, selected: value === query.get("sort") }, text)));
  const sought = () => Object.entries({ contains: search.value.trim(), label: label.value.trim(), sort: order.value }).filter(([key, value]) => value && !(key === "sort" && value === "id"));
  const oninput = () => {
    history.replaceState(null, "", sought().length ? `#/?${new URLSearchParams(sought())}` : "#/");
    turnTo([""]);
  };

  const chosen = h("b");
  const compare = button("Compare", () => (location.hash = `#/compare?${new URLSearchParams([...ticked].map((id) => ["id", id]))}`), ".primary");
  const changed = () => (showTicked(), refresh());
  const selection = h("div.card.row.apart.selection", { hidden: true, role: "group", "aria-label": "Selected streams" }, chosen,
    h("div.row", button("Clear", () => (ticked.clear(), changed()), ".quiet"), may("admin") && button("Delete", () => deleteTicked(ticked, changed)), compare));
  function showTicked() {
    selection.hidden = !ticked.size;
    write(chosen, `${ticked.size} selected`);
    compare.disabled = ticked.size > MOST_COMPARED;
    compare.title = `On one chart, which takes ${MOST_COMPARED} streams`;
  }
  const row = (id) => listRow(id, (on) => (ticked[on ? "add" : "delete"](id), showTicked()));

  const raised = raisedCard(true);
  const body = h("tbody");
  const nothing = h("p.nothing");
  const earlier = button("Previous", () => turnTo(cursors.slice(0, Math.max(1, cursors.length - 1))));
  const later = button("Next", () => next && next !== cursors.at(-1) && turnTo([...cursors, next]));
  const pager = h("nav.row.end", { "aria-label": "Pages" }, earlier, later);
  const demo = h("div.row.apart",
    h("p.soft.small", "The demo's streams are simulated. They live in memory, and are never stored."),
    may("admin", "simulated.") && button("Stop the demo", attempt(problem, setDemo("DELETE")), ".quiet"));
  const headings = [h("span.unseen", "Select"), "Stream", "Estimate", "Trend", "Readings", "Health"];
  const list = h("div.stack", { hidden: true },
    h("div.row.apart", h("h1", "Streams"),
      may("write") && h("div.row", filePicker("Filter a file", openFile), filePicker("Import", importDialog), h("a.button.primary", { href: "#/new" }, "New stream"))),
    raised.element,
    h("div.row.filters", { oninput }, search, label, order),
    h("div.card.listing", h("table.streams", h("thead", h("tr", headings.map((text) => h("th", { scope: "col" }, text)))), body), nothing),
    selection,
    h("div.row.apart", h("div", may("admin") && button("Delete many…", () => deleteByPrefix(session.caller.prefix, refresh), ".quiet")), pager),
    problem, demo);
  const empty = h("div", { hidden: true }, welcome(setDemo("POST"), openFile));

  const asked = () => ({ ...Object.fromEntries(sought()), after: cursors.at(-1), limit: PAGE, sparkline: 60 });
  const refresh = repeat(signal, 1000, async () => {
    const query = asked();
    const halfTyped = query.label && !/^[^:]+:/.test(query.label);
    const page = halfTyped ? { streams: [], next: null } : await call("GET", "v1/streams", { query }).catch((error) => write(offline, `${error.message} Trying again…`));
    if (!page || JSON.stringify(query) !== JSON.stringify(asked())) return;
    write(offline, "");
    if (!page.streams.length && cursors.length > 1) return turnTo(cursors.slice(0, -1));
    next = page.next;
    // Rows are kept from one refresh to the next, or the keyboard would lose its place.
    rows = new Map(page.streams.map(({ id }) => [id, rows.get(id) ?? row(id)]));
    for (const stream of page.streams) rows.get(stream.id).show(stream, ticked.has(stream.id));
    arrange(body, [...rows.values()].map(({ element }) => element));
    const lacks = [query.contains && `“${query.contains}” in its name`, query.label && `the label “${query.label}”`].filter(Boolean);
    write(nothing, halfTyped ? "A label is a key, a colon and a value, such as room:cellar." : `No stream has ${lacks.join(" and ")}.`);
    nothing.hidden = rows.size > 0;
    empty.hidden = rows.size > 0 || lacks.length > 0;
    list.hidden = !empty.hidden;
    [earlier.disabled, later.disabled] = [cursors.length === 1, !next];
    pager.hidden = earlier.disabled && later.disabled;
    demo.hidden = !session.demo.some((id) => rows.has(id));
  }, 10);

  // Of every stream, whatever the search and the page.
  repeat(signal, 2000, async () => {
    const answer = await call("GET", "v1/alarms", { query: { limit: MOST_RAISED } }).catch(() => null); // the list reports any trouble
    if (answer) raised.show(answer.alarms, answer.total);
  }, 10);

  if (may("write")) acceptDrops(signal, openFile);
  return h("div.page.stack", offline, list, empty);
}
