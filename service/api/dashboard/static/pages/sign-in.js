// Asks for a token.

import { call, keepToken } from "../api.js";
import { alertBox, attempt, field, h } from "../dom.js";
import { notice } from "./notice.js";

export function signInPage(done) {
  const input = h("input", { type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const remember = h("input", { type: "checkbox" });
  const problem = alertBox();
  const onsubmit = attempt(problem, async (event) => {
    const secret = input.value.trim();
    const { caller } = await call("GET", "dashboard/session", { secret });
    if (!caller) throw new Error("This server does not know that token.");
    keepToken(secret, remember.checked);
    done(event);
  });
  return notice(
    "Sign in",
    "This server needs a token. Whoever runs it sets one with MOTES_TOKEN, or in its config file.",
    h("form.stack", { onsubmit },
      h("div", field("Token", input), h("label.tick.small.soft", remember, "Remember it on this device")),
      problem,
      h("button.primary", "Sign in")),
  );
}
