// What the list shows while there are no streams.

import { alertBox, attempt, button, h, svg } from "../dom.js";
import { filePicker } from "../files/drop.js";
import { importDialog } from "../files/import.js";
import { may, session } from "../session.js";
import { notice } from "./notice.js";

export function welcome(startDemo, openFile) {
  if (!may("write")) return notice("No streams yet", "Streams that your token may read will appear here.");
  const problem = alertBox();
  const offer = may("write", "simulated.");
  return h("section.welcome.stack",
    h("header.stack",
      sketch(),
      h("h1", "See the signal in the noise"),
      h("p.soft", "Send motes a sensor's readings. It answers each one with its best estimate of the true value, and how sure it is."),
      h("div.row",
        offer && button("Start the demo", attempt(problem, startDemo), ".primary"),
        filePicker("Filter a file", openFile),
        filePicker("Import", importDialog),
        h("a.button", { href: "#/new" }, "New stream")),
      problem),
    h("div.card.stack.tight",
      curlLine("Or send a reading", `${session.caller.prefix}tank/observations?create=sensor`, "21.5"),
      h("p.soft.small", "The first reading creates the stream, and it appears here.")));
}

/** A heading, and a command to copy that posts `body` to a path under /v1/streams/. */
export function curlLine(title, path, body) {
  const url = new URL(`v1/streams/${path}`, location.href);
  const header = session.guarded ? ` -H "Authorization: Bearer $MOTES_TOKEN"` : "";
  const code = h("pre", `curl${header} -d '${body}' '${url}'`);
  const copy = button("Copy", async () => {
    getSelection().selectAllChildren(code);
    // Without HTTPS there is no clipboard, and the selection has to do.
    copy.textContent = await (navigator.clipboard?.writeText(code.textContent) ?? Promise.reject())
      .then(() => "Copied", () => "Selected");
  }, ".quiet");
  return [h("div.row.apart.copyable", h("h3", title), copy), code];
}

function sketch() {
  const level = (x) => 74 - 26 * Math.sin(x / 78 - 1.9) - 11 * Math.sin(x / 37);
  const noise = (n) => 12 * Math.sin(n * n * 1.7) + 9 * Math.sin(n * 2.3);
  const xs = Array.from({ length: 99 }, (_, n) => 16 + 6 * n);
  const d = `M${xs.map((x) => `${x},${level(x).toFixed(1)}`).join("L")}`;
  return svg("svg", { class: "sketch", viewBox: "0 0 620 136", "aria-hidden": "true" },
    svg("path", { class: "band", d }),
    xs.map((x, n) => svg("circle", n === 74 ? { class: "odd", cx: x, cy: 14, r: 4 } : { cx: x, cy: level(x) + noise(n), r: 2.2 })),
    svg("path", { d }));
}
