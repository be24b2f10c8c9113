// A field for a new stream's id.

import { h } from "../dom.js";

export const nameInput = (value) => h("input", {
  value,
  required: true,
  pattern: "[A-Za-z0-9][A-Za-z0-9._:\\-]{0,127}",
  title: "Letters, digits and . _ : -, starting with a letter or a digit",
  placeholder: "boiler-temperature",
  autocapitalize: "off",
  spellcheck: "false",
});

export const nameOfFile = ({ name }, ending = /(\.[a-z]{2,6})+$/i) =>
  name.replace(ending, "").normalize("NFD").replace(/\p{M}/gu, "").replace(/[^\w.:-]+/g, "-").replace(/^[_.:-]+|-+$/g, "").slice(0, 100) || "readings";
