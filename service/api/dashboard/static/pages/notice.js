// A page with one thing to say.

import { h } from "../dom.js";

export function notice(title, text, ...more) {
  return h("section.notice.card.stack", h("div.stack.tight", h("h1", title), h("p.soft", text)), more);
}
