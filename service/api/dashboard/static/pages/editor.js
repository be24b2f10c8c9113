// A text area for a model: numbered lines, one of which can be marked as faulty, and coloured words.

import { call } from "../api.js";
import { button, h, put } from "../dom.js";
import { words } from "../format.js";

const TOKENS = /(#.*|[\p{L}_][\p{L}\p{N}_]*)/u;
const CONNECTIVES = new Set(["for", "in", "and", "or", "not"]);

/** The class of the word at `at` among a line's `parts`. A name may be spelt as any of these words. */
function kindOf(parts, at, { statements = {}, distributions = {}, functions = {} }) {
  const [word, before, after] = [parts[at], parts.slice(Math.max(0, at - 3), at).join("").trim(), parts[at + 1]];
  if (word.startsWith("#")) return "comment";
  if (CONNECTIVES.has(word) || (Object.hasOwn(statements, word) && /^$|;$|^propose$/.test(before))) return "statement";
  if (!/^\s*\(/.test(after)) return null;
  return Object.hasOwn(distributions, word) ? "distribution" : Object.hasOwn(functions, word) ? "function" : null;
}

export function modelEditor(oninput) {
  const lines = h("div.lines", { "aria-hidden": "true" });
  // The text area's own letters are transparent, and these lie exactly under them.
  const coloured = h("pre", { "aria-hidden": "true" });
  const area = h("textarea", { "aria-label": "Model text", spellcheck: "false", autocapitalize: "off", wrap: "off" });
  const reference = h("div.stack.tight");
  let [faulty, vocabulary] = [null, {}];

  function follow() {
    lines.style.translate = `0 ${-area.scrollTop}px`;
    coloured.style.translate = `${-area.scrollLeft}px ${-area.scrollTop}px`;
  }

  function paint() {
    const texts = area.value.split("\n");
    put(lines, texts.map((_, at) => h(at + 1 === faulty ? "div.faulty" : "div", at + 1)));
    put(coloured, texts.map((text) => h("div", text.split(TOKENS).map((part, at, parts) => {
      const kind = at % 2 && kindOf(parts, at, vocabulary);
      return kind ? h(`span.${kind}`, part) : part;
    }))));
    follow();
  }

  function changed() {
    paint();
    oninput();
  }

  function insert(form) {
    area.setRangeText(form, area.selectionStart, area.selectionEnd, "end");
    area.focus();
    area.dispatchEvent(new Event("input", { bubbles: true }));
  }

  area.addEventListener("scroll", follow);
  area.addEventListener("input", changed);
  call("GET", "dashboard/words").then((known) => {
    vocabulary = known;
    put(reference, Object.entries(known).map(([kind, forms]) => [h("h3", words(kind)), h("div.forms", Object.values(forms).map((form) => button(form, () => insert(form))))]));
    paint();
  }, (error) => put(reference, h("p.soft", error.message)));

  return {
    element: h("div.stack.tight",
      h("div.editor", lines, h("div.text", coloured, area)),
      h("details.small", h("summary", "Words of the language"), reference)),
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
      paint();
    },
  };
}
