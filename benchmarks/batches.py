"""Durable batches over HTTP with `estimates=none`, beside the same filter in process."""

import json
import time
from statistics import median

import numpy as np

from benchmarks.serving import VOLATILITY, create_streams, durable_server, main, send_all, table
from smc_core import Filter

BATCH = 1000
READINGS = np.random.default_rng(1).normal(0, 0.6, BATCH).round(4).tolist()


def served_seconds(port: int, streams: int, batches: int) -> float:
    """Seconds a reading, with a connection for each stream."""
    body = json.dumps(READINGS).encode()
    paths = (f"/v1/streams/s{n % streams}/observations?estimates=none" for n in range(batches))
    started = time.perf_counter()
    send_all(port, (("POST", path, body) for path in paths), connections=streams)
    return (time.perf_counter() - started) / (batches * BATCH)


def in_process_seconds(batches: int) -> float:
    filter = Filter(**VOLATILITY)
    filter.update_many(READINGS)
    started = time.perf_counter()
    for _ in range(batches):
        filter.update_many(READINGS)
    return (time.perf_counter() - started) / (batches * BATCH)


def measure(quick: bool = False) -> dict[str, str]:
    batches, rounds = (20, 1) if quick else (100, 3)
    with durable_server() as server:
        create_streams(server, 4, VOLATILITY)
        runs = [
            (
                in_process_seconds(batches),
                *(served_seconds(server.port, n, batches) for n in (1, 4)),
            )
            for _ in range(rounds)
        ]
    seconds = [median(found) for found in zip(*runs, strict=True)]
    names = ["`Filter.update_many`, in process", "Durable, one stream", "Durable, four streams"]
    rows = [
        [name, f"{each * 1e6:.1f}", f"{1 / each:,.0f}", f"{each / seconds[0]:.2f}"]
        for name, each in zip(names, seconds, strict=True)
    ]
    header = ["Batches of 1,000", "Microseconds a reading", "Readings a second", "Cost ratio"]
    return {"batches": table(header, *rows)}


if __name__ == "__main__":
    main(measure)
