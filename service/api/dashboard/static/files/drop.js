// Getting a file from the user: dropped anywhere on the page, or chosen.

import { button, h } from "../dom.js";

export function acceptDrops(signal, take) {
  const highlight = (on) => document.body.classList.toggle("dropping", on);
  const listen = (type, handle) => addEventListener(type, (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    handle(event);
  }, { signal });
  listen("dragover", () => highlight(true));
  listen("dragleave", (event) => highlight(event.relatedTarget !== null));
  listen("drop", async (event) => {
    highlight(false);
    for (const file of [...event.dataTransfer.files]) await take(file);
  });
}

export function filePicker(label, take) {
  const input = h("input", { type: "file", hidden: true });
  input.addEventListener("change", () => {
    if (input.files.length) take(input.files[0]);
    input.value = "";
  });
  return [input, button(label, () => input.click())];
}
