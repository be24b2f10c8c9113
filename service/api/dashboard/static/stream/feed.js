// Follows a stream: its latest rows in one request, and from there on its WebSocket.

import { call, streamPath, token } from "../api.js";
import { sleep } from "../pace.js";

/** How many of the latest estimates a page holds. What is older is fetched when it is in view. */
export const LIVE_ROWS = 1000;

/**
 * `on.start(stream)` comes first, and again if the stream is reset, made anew or changed in more
 * than its alarms. Then `on.load(estimates, stream)` gives the latest rows, again after any break
 * or retraction, and `on.estimate` hears each later seq once, in order. `on.alarm` hears the id of
 * the latest alarm event, `on.status` "live" or "reconnecting", and `on.end` why there will be no
 * more. Returns a function that has the stream read again.
 */
export function follow(id, signal, on) {
  let [identity, failures, interrupt] = [null, 0, () => {}];
  let stale = false;

  async function run() {
    while (!signal.aborted) {
      try {
        const outcome = await attend();
        if (outcome === "deleted") return on.end("Deleted", `The stream ${id} has been deleted.`);
        if (outcome === "restart") continue;
      } catch (error) {
        if (error.status === undefined) throw error;
        if (signal.aborted) return;
        const passing = error.status === 0 || error.status > 500;
        if (!passing) return on.end(error.status === 404 ? "No such stream" : "This stream cannot be shown", error.message);
      }
      on.status("reconnecting");
      await sleep(Math.min(3000, 250 * 2 ** failures++));
    }
  }

  async function attend() {
    stale = false;
    const stream = await call("GET", streamPath(id));
    const now = JSON.stringify([stream.epoch, stream.plan, { ...stream.config, alarms: undefined }]);
    if (now !== identity) {
      const outline = await call("GET", `dashboard/streams/${encodeURIComponent(id)}`);
      if (signal.aborted) return "restart";
      on.start({ ...stream, outline });
      identity = now;
    }
    const estimates = [];
    for (let after = Math.max(0, stream.seq - LIVE_ROWS); after !== null && after < stream.seq; ) {
      const page = await call("GET", `${streamPath(id)}/estimates`, { query: { after, limit: stream.seq - after } });
      if (page.epoch !== stream.epoch) return "restart";
      estimates.push(...page.estimates);
      after = page.next;
    }
    if (signal.aborted || stale) return "restart";
    on.load(estimates, stream);
    return listen(stream.epoch, estimates.at(-1)?.seq ?? stream.seq);
  }

  function listen(epoch, seq) {
    const url = new URL(`${streamPath(id)}/ws?${new URLSearchParams({ after: seq, epoch })}`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = new WebSocket(url);
    let liveAt = Infinity;
    return new Promise((resolve) => {
      const leave = (outcome) => {
        signal.removeEventListener("abort", leave);
        socket.onmessage = socket.onclose = null;
        // Closing a socket that is still opening is logged as an error.
        if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
        else socket.close();
        resolve(outcome);
      };
      interrupt = () => leave("restart");
      signal.addEventListener("abort", leave);
      socket.onclose = leave;
      socket.onopen = () => token() && socket.send(JSON.stringify({ type: "auth", token: token() }));
      socket.onmessage = ({ data }) => {
        const frame = JSON.parse(data);
        if (frame.type === "alarm") on.alarm(frame.id);
        else if (frame.type === "estimate" && frame.seq > seq) {
          seq = frame.seq;
          on.estimate(frame);
        } else if (frame.type === "deleted") return leave("deleted");
        else if (["adopted", "retracted"].includes(frame.type) || (frame.type === "hello" && frame.epoch !== epoch)) return leave("restart");
        else if (frame.type === "hello") [failures, liveAt] = [0, frame.seq];
        if (seq < liveAt) return;
        liveAt = Infinity;
        on.status("live");
      };
    });
  }

  run();
  return () => {
    stale = true;
    interrupt();
  };
}
