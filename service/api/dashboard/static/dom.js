// Building elements. Text only ever enters the page as text nodes, never as markup.

/** `h("p.soft", {hidden: true}, "text", child)`. The attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  return fill(element, children);
}

export function svg(tag, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), children);
}

function fill(element, children) {
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  return put(element, children);
}

/** Replace an element's children. Lists are flattened, and null, false and "" are dropped. */
export function put(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** Make `wanted` the children. One that stays is not taken out, or the keyboard would lose its place. */
export function arrange(parent, wanted) {
  const kept = new Set(wanted);
  for (const child of [...parent.children]) if (!kept.has(child)) child.remove();
  wanted.forEach((child, at) => parent.children[at] === child || parent.insertBefore(child, parent.children[at] ?? null));
}

/** Unchanged text is left alone, which keeps a selection, and keeps a screen reader quiet. */
export function write(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone) element.dataset.tone = tone;
}

export const field = (label, control) => h("label.field", h("span", label), control);
export const button = (label, onclick, kind = "") => h(`button${kind}`, { type: "button", onclick }, label);
export const alertBox = () => h("p.message", { role: "alert", "data-tone": "bad" });
export const bullets = (lines) => h("ul.plain", lines.map((line) => h("li", line)));

export function table(headings, rows) {
  const head = h("thead", h("tr", headings.map((text) => h("th", { scope: "col" }, text))));
  const body = h("tbody", rows.map((row) => h("tr", row.map((cell) => h("td", cell)))));
  return h("div.scroller", h("table.figures", head, body));
}

/** An event handler that runs `work` once at a time, and shows its failure in `box`. */
export function attempt(box, work) {
  let busy = false;
  return async (event) => {
    event?.preventDefault();
    if (busy) return;
    busy = true;
    write(box, "");
    try {
      await work(event);
    } catch (error) {
      write(box, error.message, "bad");
    } finally {
      busy = false;
    }
  };
}

/** Have the browser save a blob as a file. */
export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name.replaceAll(":", "_") }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
