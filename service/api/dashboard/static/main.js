// Chooses the page from the URL: #/?QUERY, #/new, #/compare?id=ID&id=ID or #/streams/ID.

import { keepToken } from "./api.js";
import { put } from "./dom.js";
import { sleep } from "./pace.js";
import { comparePage } from "./pages/compare.js";
import { createPage } from "./pages/create.js";
import { listPage } from "./pages/list.js";
import { notice } from "./pages/notice.js";
import { signInPage } from "./pages/sign-in.js";
import { streamPage } from "./pages/stream.js";
import { refreshSession, session } from "./session.js";
import { setUpTheme } from "./theme.js";

const main = document.querySelector("main");
const signOut = document.getElementById("sign-out");
let visit = new AbortController();

async function show(event) {
  visit.abort();
  const { signal } = (visit = new AbortController());
  // A file's dialog stays: when several are dropped, the first one's stream opens behind the next.
  for (const dialog of document.querySelectorAll("dialog.brief")) dialog.close();
  for (;;) {
    const reached = await refreshSession().catch(() => null);
    if (signal.aborted) return;
    if (reached?.ready) break;
    put(main, reached
      ? notice("Getting ready", "The server is starting. Its first start takes up to a minute.")
      : notice("The server is not answering", "This page will carry on as soon as it does."));
    await sleep(1000);
  }
  signOut.hidden = !(session.guarded && session.caller);
  const [title, page] = choose(signal);
  document.title = `${title} · motes`;
  put(main, page);
  if (event) scrollTo(0, 0);
  (main.querySelector("[autofocus]") ?? (event && main))?.focus({ preventScroll: true });
}

function choose(signal) {
  if (!session.caller) return ["Sign in", signInPage(show)];
  const id = new URLSearchParams(`id=${location.hash.match(/^#\/streams\/(.+)/)?.[1] ?? ""}`).get("id");
  if (id) return [id, streamPage(id, signal)];
  const [, path, search] = /^([^?]*)\??(.*)/.exec(location.hash);
  const query = new URLSearchParams(search);
  if (path === "#/compare" && query.has("id")) return ["Compare", comparePage([...new Set(query.getAll("id"))], signal)];
  return path === "#/new" ? ["New stream", createPage(signal)] : ["Streams", listPage(query, signal)];
}

setUpTheme(document.getElementById("theme"));
signOut.addEventListener("click", (event) => {
  keepToken(null);
  show(event);
});
addEventListener("hashchange", show);
addEventListener("signedout", show);
show();
