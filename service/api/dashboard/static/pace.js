// Repeating work for as long as a page is open.

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/**
 * Run `work` until `signal` aborts, never twice at once and never in a hidden tab. It rests for
 * `interval`, or `rest` times as long as the work took, up to ten intervals. Returns a function
 * that cuts the rest short.
 */
export function repeat(signal, interval, work, rest = 3) {
  let wake = () => {};
  let hurried = false;
  const hurry = () => {
    hurried = true;
    wake();
  };
  document.addEventListener("visibilitychange", hurry, { signal });
  queueMicrotask(async () => {
    while (!signal.aborted) {
      const start = performance.now();
      hurried = false;
      if (!document.hidden) await work().catch(reportError);
      if (hurried) continue;
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, Math.min(10 * interval, Math.max(interval, rest * (performance.now() - start))));
      });
    }
  });
  return hurry;
}
