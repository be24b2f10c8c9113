"""A stream's page in Chromium, at 10 and at 1,000 readings a second."""

import time
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from random import Random

import numpy as np
from playwright.sync_api import Browser, CDPSession

from benchmarks.support.serving import LEARNER, durable_server
from benchmarks.support.tables import main, table
from tests.support.browser import chromium, drawn, watched_page
from tests.support.server import Server, wait_until

_FULL = 10_000
"""The stream starts with as many readings as its history keeps."""


def feed(server: Server, stream_id: str, rate: int, seconds: float) -> list[float]:
    """Every 10 ms, post the readings that are due. Returns the time at which each was due."""
    random, start, sent = Random(1), time.monotonic(), 0
    due = [start + index / rate for index in range(round(rate * seconds))]
    while sent < len(due):
        time.sleep(0.01)
        if batch := [random.gauss(0, 1) for _ in range(sent, bisect(due, time.monotonic()))]:
            server.post(stream_id, batch, estimates="none")
            sent += len(batch)
    return due


def heap(devtools: CDPSession) -> float:
    devtools.send("HeapProfiler.collectGarbage")
    usage = devtools.send("Runtime.getHeapUsage")
    return float(usage["usedSize"] + usage.get("backingStorageSize", 0)) / 1e6


def busy(devtools: CDPSession) -> float:
    metrics = devtools.send("Performance.getMetrics")["metrics"]
    return float(next(each["value"] for each in metrics if each["name"] == "TaskDuration"))


def run(browser: Browser, server: Server, rate: int, seconds: float) -> dict[str, str]:
    stream_id, random = f"at-{rate}", Random(0)
    server.create(stream_id, **LEARNER)
    server.post(stream_id, [random.gauss(0, 1) for _ in range(_FULL)], estimates="none")
    page, faults = watched_page(browser, server.url, viewport={"width": 1280, "height": 2200})
    page.goto(f"/#/streams/{stream_id}")

    def last_drawn() -> int:
        return int((drawn(page, "level", "Estimate", "x") or [0])[-1]) - _FULL

    wait_until(lambda: last_drawn() == 0)
    devtools = page.context.new_cdp_session(page)
    devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
    samples: list[tuple[float, int]] = []
    early, start, worked = 0.0, time.monotonic(), busy(devtools)
    with ThreadPoolExecutor() as threads:
        feeding = threads.submit(feed, server, stream_id, rate, seconds)
        while not feeding.done():
            seen = last_drawn()
            samples.append((time.monotonic(), seen))
            if not early and time.monotonic() > start + seconds / 3:
                early = heap(devtools)
            time.sleep(0.25)
        due = feeding.result()
    elapsed = time.monotonic() - start
    share = (busy(devtools) - worked) / elapsed
    wait_until(lambda: last_drawn() == len(due))
    ages = [max(0, now - due[seen]) if seen < len(due) else 0 for now, seen in samples]
    late = heap(devtools)
    if faults or page.get_by_text("this page missed").count():
        raise RuntimeError(f"the page missed readings, or failed: {faults}")
    page.context.close()
    return {
        "Readings a second, as sent": f"{len(due) / elapsed:,.0f}",
        "Wait of the oldest reading not yet drawn, median, s": f"{np.median(ages):.2f}",
        "The same, longest, s": f"{max(ages):.2f}",
        "The page's main thread, share of a core": f"{share:.0%}",
        "Heap after a third of the run, MB": f"{early:.1f}",
        "Heap at its end, MB": f"{late:.1f}",
    }


def measure(quick: bool = False) -> dict[str, str]:
    with durable_server() as server, chromium() as browser:
        slow = run(browser, server, 10, 3 if quick else 9)
        fast = run(browser, server, 1000, 3 if quick else 30)
    rows = [[name, slow[name], fast[name]] for name in slow]
    return {"dashboard_live": table(["", "10 a second", "1,000 a second"], rows)}


if __name__ == "__main__":
    main(measure)
