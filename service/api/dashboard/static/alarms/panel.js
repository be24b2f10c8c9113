// A stream's alarms: what each watches for, whether it is raised, and what has happened lately.

import { call, streamPath } from "../api.js";
import { confirm } from "../dialogs.js";
import { arrange, button, h, put, table, write } from "../dom.js";
import { may } from "../session.js";
import { alarmDialog } from "./form.js";
import { eventTime } from "./raised.js";
import { describe } from "./wording.js";

const LISTED_EVENTS = 50;

/** `show()` brings it up to date with `watch`. */
export function alarmsPanel(stream, series, watch) {
  const editable = may("admin", stream.id);
  // With no reading yet, date-times are the better guess.
  const isDated = () => series.dated || !series.length;
  const edit = (name) => alarmDialog(stream, isDated(), name, () => watch.refresh());
  const add = editable && button("Add an alarm", () => edit(null));

  const remove = (name) => confirm({
    title: `Remove the alarm ${name}?`,
    text: "If it is raised, it is cleared. Its past events are kept.",
    verb: "Remove",
    async action() {
      await call("PATCH", streamPath(stream.id), { json: { alarms: { [name]: null } } });
      watch.refresh();
    },
  });

  function row(name) {
    const [badge, text] = [h("span.badge"), h("p.soft.small")];
    const action = (verb, act) => Object.assign(button(verb, () => act(name), ".quiet"), { ariaLabel: `${verb} ${name}` });
    const element = h("li", h("div", h("h3", name), text), badge, editable && h("div.row", action("Edit", edit), action("Remove", remove)));
    return { element, badge, text };
  }

  const [list, past] = [h("ul.alarm-rules"), h("div")];
  const none = h("p.soft", `This stream has no alarm.${editable ? "" : " Adding one needs the admin right."}`);
  const history = h("details.alarm-events", h("summary", "What has happened"), past);
  let [rows, listed] = [new Map(), null];

  function show() {
    const rules = watch.rules;
    const hadFocus = list.contains(document.activeElement);
    rows = new Map([...rules.keys()].map((name) => [name, rows.get(name) ?? row(name)]));
    arrange(list, [...rows.values()].map(({ element }) => element));
    if (hadFocus && !list.contains(document.activeElement) && add) add.focus();
    for (const [name, { badge, text }] of rows) {
      write(badge, ...(watch.raised.some((alarm) => alarm.name === name) ? ["Raised", "bad"] : ["Watching", "good"]));
      write(text, describe(rules.get(name), stream, isDated()));
    }
    [none.hidden, list.hidden, history.hidden] = [rows.size > 0, !rows.size, !watch.events.length];
    const lines = history.open ? watch.events.slice(-LISTED_EVENTS).reverse().map((event) => [eventTime(event), `${event.name} ${event.state}`, event.message]) : [];
    if (listed !== (listed = JSON.stringify(lines))) put(past, table(["Time", "Alarm", "Message"], lines));
  }

  show();
  return { element: h("div.card.stack", none, list, add && h("div", add), history), show };
}
