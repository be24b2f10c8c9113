// Requests to the server, with the user's token. Paths are relative, so a proxy's prefix is kept.

import { sentence } from "./format.js";

const KEY = "motes.token";

export class Problem extends Error {
  constructor({ status, code, detail, line, pointer }) {
    super(sentence(detail));
    Object.assign(this, { status, code, line, pointer });
  }
}

export const token = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export function keepToken(value, lasting = false) {
  for (const storage of [sessionStorage, localStorage]) storage.removeItem(KEY);
  if (value) (lasting ? localStorage : sessionStorage).setItem(KEY, value);
}

export const streamPath = (id) => `v1/streams/${encodeURIComponent(id)}`;

/** The response, or a `Problem`, whose status is 0 if the server could not be reached. */
export async function request(method, path, { json, body, query, secret = token() } = {}) {
  // A header holds bytes, and the server reads them as UTF-8.
  const bytes = secret && String.fromCharCode(...new TextEncoder().encode(secret));
  const headers = secret ? { Authorization: `Bearer ${bytes}` } : {};
  if (json !== undefined) {
    headers["Content-Type"] = "application/json";
    body = JSON.stringify(json);
  }
  const url = query ? `${path}?${new URLSearchParams(query)}` : path;
  const response = await fetch(url, { method, headers, body, cache: "no-store" }).catch(unreachable);
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("signedout"));
  const problem = await response.json().catch(() => null);
  const detail = String(problem?.detail ?? `the server answered ${response.status} ${response.statusText}`);
  throw new Problem({ status: response.status, code: problem?.code, line: problem?.line, pointer: problem?.errors?.[0]?.pointer, detail });
}

export async function call(method, path, options) {
  const response = await request(method, path, options);
  const text = (await response.text().catch(unreachable)) || "null";
  return JSON.parse(text, text.includes('"seed"') ? keepSeed : undefined);
}

/** A stream as the list has it, which is without its config; undefined if there is none. */
export async function streamEntry(id) {
  const { streams } = await call("GET", "v1/streams", { query: { prefix: id, limit: 1 } });
  return streams.find((stream) => stream.id === id);
}

function unreachable() {
  throw new Problem({ status: 0, code: "unreachable", detail: "the server is not answering." });
}

/** A seed may have more digits than a number holds, and a rounded one would be a wrong one. */
function keepSeed(key, value, context) {
  const rounded = key === "seed" && Number.isInteger(value) && !Number.isSafeInteger(value);
  return rounded ? (context?.source ?? "too long to show here") : value;
}
