"""One and two nodes on three NATS servers, beside SQLite; and what a reading and a stream cost."""

import asyncio
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from websockets.asyncio.client import connect

from benchmarks.serving import (
    VOLATILITY,
    create_streams,
    durable_server,
    exchange,
    main,
    send_all,
    table,
    wrk,
)
from tests.support.nats import Nats
from tests.support.server import Server

Load = Sequence[tuple[Server, int, int]]
"""For each node: the first of the streams that it is sent, and how many."""


def processor_seconds(processes: Sequence[Any]) -> float:
    """User and system time so far, as Linux gives it."""
    stats = (Path(f"/proc/{process.pid}/stat").read_text().split() for process in processes)
    return sum(int(stat[13]) + int(stat[14]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def spent(nodes: Sequence[Server], brokers: Sequence[Any], work: Callable[[], float]) -> list[str]:
    """Microseconds of processor, in nodes and in NATS, for each of the things that `work` counts."""
    groups = [[node.process for node in nodes], brokers]
    before = [processor_seconds(group) for group in groups]
    count = work()
    used = (processor_seconds(group) - start for group, start in zip(groups, before, strict=True))
    return [f"{seconds / count * 1e6:,.0f}" for seconds in used]


def throughput(load: Load, brokers: Sequence[Any], seconds: int) -> tuple[float, list[str]]:
    rate = 0.0

    def work() -> float:
        nonlocal rate
        with ExitStack() as stack:
            runs = [
                stack.enter_context(wrk(node.port, seconds, count, None, first, 64 // len(load)))
                for node, first, count in load
            ]
            rate = sum(finish() for finish in runs)
        return rate * seconds

    costs = spent([node for node, _, _ in load], brokers, work)
    return rate, costs


async def delays(writer: Server, listener: Server, seconds: float) -> list[str]:
    """With no other load: to a POST's answer, to a subscriber's frame, and for a GET."""
    path, samples = "/v1/streams/s0", []
    posting = await asyncio.open_connection("127.0.0.1", writer.port)
    getting = await asyncio.open_connection("127.0.0.1", listener.port)
    async with connect(f"ws://127.0.0.1:{listener.port}{path}/ws", proxy=None) as socket:
        await socket.recv()

        async def timed(work: Any, start: float) -> float:
            await work
            return time.perf_counter() - start

        end = time.perf_counter() + seconds
        while (sent := time.perf_counter()) < end:
            post = exchange(*posting, "POST", f"{path}/observations", b"0.5")
            answered, heard = await asyncio.gather(timed(post, sent), timed(socket.recv(), sent))
            read = await timed(exchange(*getting, "GET", path, b""), time.perf_counter())
            samples.append((answered, heard, read))
    for _, connection in (posting, getting):
        connection.close()
    medians, tails = np.percentile(samples, [50, 99], axis=0) * 1e3
    return [f"{median:.1f} / {tail:.1f}" for median, tail in zip(medians, tails, strict=True)]


def costs(node: Server, nats: Nats, count: int) -> list[list[str]]:
    """Bytes are those of one NATS server; processor time is that of all three."""

    def stored() -> float:
        return float(sum(stream["state"]["bytes"] for stream in nats.streams().values()))

    def row(name: str, method: str, suffix: str, body: Any, streams: int, each: int) -> list[str]:
        def work() -> float:
            send_all(
                node.port, ((method, f"/v1/streams/c{n}{suffix}", body) for n in range(streams))
            )
            return streams * each

        before = stored()
        processor = spent([node], nats.processes, work)
        return [name, *processor, f"{(stored() - before) / (streams * each):,.0f}"]

    posts = "/observations?estimates=none"
    return [
        row("A new stream", "PUT", "", VOLATILITY, count, 1),
        row("A reading sent alone", "POST", posts, 0.5, count, 1),
        row("A reading in a batch of 100", "POST", posts, [0.5, -0.5] * 50, count, 100),
    ]


def measure(quick: bool = False) -> dict[str, str]:
    seconds = 1 if quick else 5
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        single = stack.enter_context(durable_server())
        nats = stack.enter_context(Nats(root / "nats", 3))
        options = nats.node(nats_shards=8)
        one, two = (stack.enter_context(Server(root / name, **options)) for name in "ab")
        for server in (single, one):
            create_streams(server, 100, VOLATILITY)
        loads: dict[str, Load] = {
            "SQLite": [(single, 0, 100)],
            "One node": [(one, 0, 100)],
            "Two nodes, each stream sent to one": [(one, 0, 50), (two, 50, 50)],
            "Two nodes, each stream sent to both": [(one, 0, 100), (two, 0, 100)],
        }
        found = {
            name: throughput(load, [] if name == "SQLite" else nats.processes, seconds)
            for name, load in loads.items()
        }
        cost_rows = costs(one, nats, 50 if quick else 500)
        pairs = {"SQLite": (single, single), "One node": (one, one), "Two nodes": (one, two)}
        delay_rows = [
            [name, *asyncio.run(delays(*pair, seconds / 2))] for name, pair in pairs.items()
        ]
    processor = ["Nodes, µs of processor", "NATS, µs of processor"]
    base = found["SQLite"][0]
    rate_rows = [
        [name, f"{rate:,.0f}", f"{rate / base:.2f}", *used] for name, (rate, used) in found.items()
    ]
    return {
        "cluster_posts": table(["Store", "POSTs a second", "Ratio", *processor], *rate_rows),
        "cluster_latency": table(["Store", "POST, ms", "Frame, ms", "GET, ms"], *delay_rows),
        "cluster_costs": table(["Cost of", *processor, "Bytes in each NATS server"], *cost_rows),
    }


if __name__ == "__main__":
    main(measure)
