// Follows a stream over its WebSocket, and picks up where it left off after any break.

import { call, streamPath, token } from "../api.js";
import { sleep } from "../pace.js";

const MOST_KEPT = 10_000;
const FEWEST_KEPT = 500;

/**
 * `on.start(stream, capacity)` comes first, and again if the stream is reset, made anew or replanned. Then
 * `on.estimate` hears each seq once, in order. `on.status` hears "live" or "reconnecting", and
 * `on.end` why there will be no more.
 */
export async function follow(id, signal, on) {
  let [epoch, plan, seq, failures] = [null, null, 0, 0];
  while (!signal.aborted) {
    try {
      const stream = await call("GET", streamPath(id));
      const capacity = Math.min(MOST_KEPT, Math.max(FEWEST_KEPT, stream.config.history));
      if (stream.epoch !== epoch || stream.seq < seq || JSON.stringify(stream.plan) !== plan) {
        const outline = await call("GET", `dashboard/streams/${encodeURIComponent(id)}`);
        if (signal.aborted) return;
        on.start({ ...stream, outline }, capacity);
        [epoch, plan, seq] = [stream.epoch, JSON.stringify(stream.plan), 0];
      }
      const outcome = await listen(Math.max(seq, stream.seq - capacity));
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

  function listen(after) {
    const url = new URL(`${streamPath(id)}/ws?${new URLSearchParams({ after, epoch })}`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = new WebSocket(url);
    return new Promise((resolve) => {
      const leave = (outcome) => {
        signal.removeEventListener("abort", leave);
        socket.onmessage = null;
        // Closing a socket that is still opening is logged as an error.
        if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
        else socket.close();
        resolve(outcome);
      };
      signal.addEventListener("abort", leave);
      socket.onclose = leave;
      socket.onopen = () => token() && socket.send(JSON.stringify({ type: "auth", token: token() }));
      socket.onmessage = ({ data }) => {
        const frame = JSON.parse(data);
        if (frame.type === "estimate" && frame.seq > seq) {
          seq = frame.seq;
          on.estimate(frame);
        } else if (frame.type === "deleted") leave("deleted");
        else if (frame.type === "adopted" || (frame.type === "hello" && frame.epoch !== epoch)) leave("restart");
        else if (frame.type === "hello") {
          failures = 0;
          on.status("live");
        }
      };
      if (signal.aborted) leave();
    });
  }
}
