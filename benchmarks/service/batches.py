"""Durable batches over HTTP with `estimates=none`, beside `particles` and ourselves in process."""

import json
import time
from statistics import median

import numpy as np

from benchmarks.core.update import volatile_returns
from benchmarks.support import peers
from benchmarks.support.serving import VOLATILITY, create_streams, durable_server, send_all
from benchmarks.support.tables import main, table
from smc_core import Filter

BATCH = 1000
READINGS = np.round(volatile_returns(BATCH), 4).tolist()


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
    script = str(peers.OTHERS / "filters.py")
    with durable_server() as server, peers.serving(peers.peer_python(), script) as ask:
        create_streams(server, 4, VOLATILITY)
        ask(name="particles", readings=READINGS, size=1000, seed=0)  # It compiles its resampler.
        runs = [
            (
                ask(name="particles", readings=READINGS, size=1000, seed=1)[0] / BATCH,
                in_process_seconds(batches),
                *(served_seconds(server.port, n, batches) for n in (1, 4)),
            )
            for _ in range(rounds)
        ]
    seconds = [median(found) for found in zip(*runs, strict=True)]
    names = [
        "`particles` 0.4, in process",
        "`Filter.update_many`, in process",
        "Durable, one stream",
        "Durable, four streams",
    ]
    rows = [
        [name, f"{1 / each:,.0f}", f"{seconds[0] / each:.1f}"]
        for name, each in zip(names, seconds, strict=True)
    ]
    header = ["Batches of 1,000", "Readings a second", "Ratio"]
    return {"batches": table(header, rows)}


if __name__ == "__main__":
    main(measure)
