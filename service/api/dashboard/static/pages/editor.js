// A text area with numbered lines, one of which can be marked as faulty.

import { h, put } from "../dom.js";

export function modelEditor(oninput) {
  const lines = h("div.lines", { "aria-hidden": "true" });
  const area = h("textarea", { "aria-label": "Model text", spellcheck: "false", autocapitalize: "off", wrap: "off" });
  let faulty = null;

  function number() {
    put(lines, area.value.split("\n").map((_, at) => h(at + 1 === faulty ? "div.faulty" : "div", at + 1)));
    lines.style.translate = `0 ${-area.scrollTop}px`;
  }
  area.addEventListener("scroll", number);
  area.addEventListener("input", () => {
    number();
    oninput();
  });

  return {
    element: h("div.editor", lines, area),
    get text() {
      return area.value;
    },
    set text(source) {
      area.value = source;
      area.scrollTop = 0;
      this.mark(null);
    },
    mark(line) {
      faulty = line;
      area.ariaInvalid = String(Boolean(line));
      number();
    },
  };
}
