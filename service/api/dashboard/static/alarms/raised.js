// The alarms that are raised now, at the top of the list and of a stream's page.

import { arrange, button, h, write } from "../dom.js";
import { counted, moment } from "../format.js";

const FEW = 5;
export const MOST_RAISED = 200;

/** An alarm's time is the stream's own, but silence goes by the server's clock. */
export const eventTime = ({ when, cause, t, since = t, at }) =>
  moment(when === "silent" || since === null || (cause && cause !== "reading" && typeof since === "string") ? at : since);

/** With `linked`, each names its stream. `show` takes them as the API gives them, and how many there are in all. */
export function raisedCard(linked) {
  const [heading, list] = [h("h2", { role: "status" }), h("ul")];
  let [shown, rows, isOpen] = [[], new Map(), false];
  const more = button("", () => ((isOpen = !isOpen), show(...shown)), ".link");
  const element = h("section.card.raised", { hidden: true, "aria-label": "Raised alarms" }, heading, list, more);

  function row({ stream, name, message }) {
    const title = linked ? h("a", { href: `#/streams/${stream}` }, `${stream} · ${name}`) : name;
    return h("li", h("p", h("b", title), " ", message), h("p.soft.small"));
  }

  function show(alarms, total = alarms.length) {
    shown = [alarms, total];
    const newest = alarms.toSorted((a, b) => Date.parse(b.at) - Date.parse(a.at)).slice(0, isOpen ? Infinity : FEW);
    rows = new Map(newest.map((alarm) => [`${alarm.stream} ${alarm.id}`, alarm]).map(([key, alarm]) => [key, rows.get(key) ?? row(alarm)]));
    [...rows.values()].forEach((each, at) => write(each.lastChild, `raised at ${eventTime(newest[at])}`));
    arrange(list, [...rows.values()]);
    write(heading, `${counted(total, "alarm")} raised`);
    write(more, isOpen ? "Show fewer" : `Show ${total > alarms.length ? "the newest" : "all"} ${alarms.length}`);
    [element.hidden, more.hidden] = [!alarms.length, alarms.length <= FEW];
  }

  return { element, show };
}
