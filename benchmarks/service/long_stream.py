"""Memory, disk and time over a million readings with ids, and at ten times the history."""

import time
from collections.abc import Iterator

import numpy as np
import orjson

from benchmarks.support.serving import LEARNER, disk, durable_server, memory, send_all, timed
from benchmarks.support.tables import main, table

BATCH = 500


def batches(start: int, end: int) -> Iterator[tuple[str, str, bytes]]:
    noise = np.random.default_rng(start)
    for first in range(start, end, BATCH):
        ids = np.arange(first, first + BATCH)
        values = (20 + 5 * np.sin(ids / 200) + noise.normal(size=BATCH)).tolist()
        body = [{"y": value, "id": f"gauge/{n}"} for n, value in enumerate(values, first)]
        yield "POST", "/v1/streams/s/observations?estimates=none", orjson.dumps(body)


def over_time(total: int) -> str:
    rows = []
    with durable_server() as server:
        server.create("s", **LEARNER)
        step = total // 5
        for start in range(0, total, step):
            started = time.perf_counter()
            send_all(server.port, batches(start, start + step), connections=1)
            each = (time.perf_counter() - started) / step * 1e6
            rows.append(
                [f"{start + step:,}", *(f"{x:.1f}" for x in (memory(server), disk(server), each))]
            )
    return table(["Readings so far", "Memory, MB", "Disk, MB", "Microseconds a reading"], rows)


def with_history(history: int, total: int) -> list[str]:
    with durable_server() as server:
        server.create("s", **LEARNER, history=history)
        each = timed(lambda: send_all(server.port, batches(0, total), connections=1)) / total
        figures = [each * 1e6, memory(server), disk(server)]
        page = f"/v1/streams/s/estimates?after={total - history // 2}"
        server.http.get(page)
        figures.append(timed(lambda: server.http.get(page).raise_for_status()) * 1e3)
        server.kill()
        server.start()
        figures.append(timed(lambda: server.post("s", {"y": 20, "id": "new"})) * 1e3)
    return [f"{history:,}", *(f"{figure:.1f}" for figure in figures)]


def measure(quick: bool = False) -> dict[str, str]:
    scale = 20 if quick else 1
    header = ["`history`", "Microseconds a reading", "Memory, MB", "Disk, MB"]
    header += ["A page of 1,000 estimates, ms", "First POST with an id after a restart, ms"]
    rows = [with_history(history // scale, 150_000 // scale) for history in (10_000, 100_000)]
    return {"long_stream": over_time(1_000_000 // scale), "long_history": table(header, rows)}


if __name__ == "__main__":
    main(measure)
