// The dialog that takes a wrong reading back.

import { call, streamPath } from "../api.js";
import { confirm, openDialog } from "../dialogs.js";
import { button, h, table } from "../dom.js";
import { count, figure, moment } from "../format.js";
import { wrapped } from "../charts/circle.js";

const LISTED = 8;
const CHANNELS_SHOWN = 3;

/** Offers the latest readings in a view, and the latest surprising ones. A thinned view has left some out, which `live` may have. */
export function retractDialog({ id, channels, outline }, { series: viewed, live, range }, onretracted) {
  const inRange = (series) => [...series.column("x")].flatMap((x, row) => (x >= range[0] && x <= range[1] ? [{ series, row, x, seq: series.column("seq")[row] }] : []));
  const bySeq = new Map([...inRange(viewed), ...(viewed.thinned ? inRange(live) : [])].map((each) => [each.seq, each]));
  const inView = [...bySeq.values()].sort((a, b) => b.x - a.x);
  const odd = inView.filter(({ series, row }) => series.column("surprised")[row] > 0).slice(0, LISTED);
  const latest = inView.filter((each) => !odd.includes(each)).slice(0, LISTED);

  function values(series, row) {
    const isOdd = (name) => series.column(`observed.${name}.surprising`)[row] > 0;
    const shown = channels.length > CHANNELS_SHOWN ? [...channels].sort((a, b) => isOdd(b) - isOdd(a)).slice(0, CHANNELS_SHOWN) : channels;
    return shown.map((name) => {
      const key = `observed.${name}`;
      const [value, circle] = [series.column(`${key}.value`)[row], series.circles.get(key)];
      const text = Number.isNaN(value) ? "missing" : `${figure(circle ? wrapped(value, circle) : value, 7)} ${outline.units[key] ?? ""}`.trim();
      return channels.length > 1 ? `${name} ${text}` : text;
    }).join(", ") + (shown.length < channels.length ? ", …" : "");
  }

  function cells({ series, row, x, seq }) {
    const [reading, time] = [values(series, row), moment(series.dated ? new Date(x).toISOString() : x)];
    const retract = button("Retract", () => confirm({
      title: `Retract reading ${count(seq)}?`,
      text: `The stream goes on as if ${reading} at ${time} had never been sent. This cannot be undone.`,
      verb: "Retract",
      action: async () => {
        await call("DELETE", `${streamPath(id)}/observations/${seq}`);
        dialog.close();
        onretracted();
      },
    }));
    retract.ariaLabel = `Retract reading ${seq}`;
    return [h("div", reading, h("div.soft.small", time)), retract];
  }

  const listed = (heading, rows) => rows.length > 0 && h("div.readings", table([heading, ""], rows.map(cells)));
  const dialog = openDialog("Retract a reading", [
    h("p.soft.small", "These are from the charts' range. To find another, zoom in on it or choose its range first."),
    listed("Surprising", odd),
    listed("Latest", latest),
    h("div.row.end", button("Close", () => dialog.close())),
  ], ".brief");
}
