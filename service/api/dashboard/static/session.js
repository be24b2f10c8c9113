// Who is signed in, and what they may do.

import { call } from "./api.js";

const RIGHTS = ["read", "write", "admin"];

export const session = { ready: false, guarded: false, caller: null, demo: [] };

export async function refreshSession() {
  return Object.assign(session, await call("GET", "dashboard/session"));
}

/** Only hides controls: the server checks every request. */
export function may(right, id = session.caller.prefix) {
  const { caller } = session;
  return RIGHTS.indexOf(caller?.right) >= RIGHTS.indexOf(right) && id.startsWith(caller.prefix);
}
