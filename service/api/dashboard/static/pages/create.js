// A new stream: pick a built-in model, or edit its text, which is checked while it is typed.

import { call, streamPath } from "../api.js";
import { alertBox, attempt, bullets, field, h, put, write } from "../dom.js";
import { sentence } from "../format.js";
import { jsonObject } from "../parse.js";
import { session } from "../session.js";
import { nameInput } from "../stream/name.js";
import { exampleReading, planInWords } from "../stream/plan.js";
import { modelEditor } from "./editor.js";

export function createPage(signal) {
  let model = null;
  let timer = 0;
  let checks = 0;
  const drafts = new Map();

  const changed = () => {
    clearTimeout(timer);
    timer = setTimeout(check, 250);
  };
  const editor = modelEditor(changed);
  const text = h("details", h("summary", "Edit the model's text"), editor.element);
  const name = nameInput(session.caller.prefix);
  name.autofocus = true;
  const clock = h("select", { onchange: changed }, h("option", { value: "count" }, "are counted: 1, 2, 3…"), h("option", { value: "arrival" }, "get the time they arrive"));
  const particles = h("input", { type: "number", min: 1, placeholder: "1000", oninput: changed });
  const more = h("input", { placeholder: '{"time_unit": "h"}', spellcheck: "false", oninput: changed });
  const choices = h("fieldset.choices.card", { "aria-label": "Built-in models" });
  const scrollHint = h("p.soft.small");
  const showMore = () => choices.parentElement.classList.toggle("more", choices.scrollTop + choices.clientHeight < choices.scrollHeight - 8);
  choices.addEventListener("scroll", showMore);
  new ResizeObserver(showMore).observe(choices);
  const [fault, problem] = [alertBox(), alertBox()];
  const plan = h("div.stack.tight.small", { role: "status" });

  function config() {
    const own = editor.text === model.source ? { model: model.name } : { ...model.settings, source: editor.text };
    if (clock.value !== "count") own.clock = clock.value;
    if (particles.value) own.particles = Number(particles.value);
    return { ...own, ...jsonObject(more.value, "Other settings") };
  }

  async function check() {
    const mine = ++checks;
    plan.ariaBusy = "true"; // a large model takes a while
    const ask = async () => call("POST", "dashboard/check", { json: config() });
    const answer = await ask().catch((error) => ({ problem: { detail: error.message } }));
    if (mine !== checks || signal.aborted) return;
    plan.ariaBusy = "false";
    editor.mark(answer.problem?.line);
    write(fault, answer.problem ? sentence(answer.problem.detail) : "");
    plan.hidden = !answer.plan;
    if (!answer.plan) return;
    const ready = h("span.badge", { "data-tone": "good" }, "Ready");
    put(plan, h("div.row", ready, h("span", "A reading looks like ", h("code", exampleReading(answer.channels)))), h("div.soft", bullets(planInWords(answer.plan))));
  }

  function pick(chosen) {
    if (model) drafts.set(model, editor.text);
    model = chosen;
    text.open ||= !model.source.includes("There is nothing to set"); // such a text is long
    editor.text = drafts.get(model) ?? model.source;
    check();
  }

  attempt(problem, async () => {
    const { models } = await call("GET", "v1/models");
    models.sort((a, b) => (b.name === "sensor") - (a.name === "sensor"));
    put(choices, models.map((each, at) => h("label.choice",
      h("input", { type: "radio", name: "model", value: each.name, checked: at === 0, onchange: () => pick(each) }),
      h("b", each.name),
      h("span", each.summary))));
    write(scrollHint, `${models.length} models. Scroll for more ↓`);
    pick(models[0]);
  })();

  const onsubmit = attempt(problem, async () => {
    await call("PUT", streamPath(name.value), { json: config() });
    location.hash = `#/streams/${name.value}`;
  });

  return h("form.stack", { onsubmit },
    h("div.stack.tight",
      h("a.back", { href: "#/" }, "← Streams"),
      h("h1", "New stream"),
      h("p.soft", "A model says how the true value moves, and how it is measured. If in doubt keep “sensor”, which tunes itself.")),
    h("div.create", h("div.catalogue", choices, scrollHint),
      h("div.card.stack",
        h("div.fields", field("Name", name), field("Readings without a time", clock)),
        text,
        fault, plan,
        h("details", h("summary", "More settings"), h("div.fields", field("Particles", particles), field("Other settings, as JSON", more))),
        problem,
        h("div.row.end", h("a.button", { href: "#/" }, "Cancel"), h("button.primary", "Create stream")))));
}
