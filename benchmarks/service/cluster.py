"""One and two nodes on three NATS servers, beside SQLite; and what a reading and a stream cost."""

import asyncio
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from websockets.asyncio.client import connect

from benchmarks.support.serving import (
    VOLATILITY,
    create_streams,
    durable_server,
    exchange,
    send_all,
    wrk,
)
from benchmarks.support.tables import main, table
from tests.support.nats import Nats
from tests.support.server import Server

ALONE, BATCHED = "A reading sent alone", "A reading in a batch of 100"
KEPT = 11_000  # the default history, and the readings since the last trim

Load = Sequence[tuple[Server, int, int]]
"""For each node: the first of the streams that it is sent, and how many."""


def processor_seconds(processes: Sequence[Any]) -> float:
    """User and system time so far, as Linux gives it."""
    stats = (Path(f"/proc/{process.pid}/stat").read_text().split() for process in processes)
    return sum(int(stat[13]) + int(stat[14]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def spent(
    nodes: Sequence[Server], brokers: Sequence[Any], work: Callable[[], float]
) -> list[float]:
    """Microseconds of processor, in nodes and in NATS, for each thing that `work` counts."""
    groups = [[node.process for node in nodes], brokers]
    before = [processor_seconds(group) for group in groups]
    count = work()
    used = (processor_seconds(group) - start for group, start in zip(groups, before, strict=True))
    return [seconds / count * 1e6 for seconds in used]


def throughput(load: Load, brokers: Sequence[Any], seconds: int) -> tuple[float, list[float]]:
    rate = 0.0

    def work(seconds: int) -> float:
        nonlocal rate
        with ExitStack() as stack:
            runs = [
                stack.enter_context(wrk(node.port, seconds, count, None, first, 64 // len(load)))
                for node, first, count in load
            ]
            rate = sum(finish() for finish in runs)
        return rate * seconds

    work(1)  # each node loads its streams
    used = spent([node for node, _, _ in load], brokers, lambda: work(seconds))
    return rate, used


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


def costs(node: Server, nats: Nats, count: int) -> dict[str, list[float]]:
    """Bytes are those of one NATS server; processor time is that of all three."""

    def stored() -> float:
        return float(sum(stream["state"]["bytes"] for stream in nats.streams().values()))

    def row(method: str, suffix: str, body: Any, each: int) -> list[float]:
        def work() -> float:
            send_all(node.port, ((method, f"/v1/streams/c{n}{suffix}", body) for n in range(count)))
            return count * each

        before = stored()
        processor = spent([node], nats.processes, work)
        return [*processor, (stored() - before) / (count * each)]

    posts = "/observations?estimates=none"
    return {
        "A new stream": row("PUT", "", VOLATILITY, 1),
        ALONE: row("POST", posts, 0.5, 1),
        BATCHED: row("POST", posts, [0.5, -0.5] * 50, 100),
    }


def million(found: dict[str, list[float]], memory: float) -> str:
    """The measured costs, times a million readings a second: a microsecond becomes a core."""
    nodes, brokers, size = zip(found[ALONE], found[BATCHED], strict=True)
    return table(
        ["A million streams need", "Each reading alone", "In batches of 100"],
        [
            ["Cores of nodes", *whole(nodes)],
            ["Cores of NATS", *whole(brokers)],
            ["Appends a second", "1,000,000", "10,000"],
            ["Memory of all nodes, GB", *whole([memory / 1e3] * 2)],
            ["Writes of three replicas, MB a second", *whole(3 * each for each in size)],
            ["Disk of three replicas, TB", *whole(3 * each * KEPT / 1e6 for each in size)],
        ],
    )


def whole(numbers: Iterable[float]) -> list[str]:
    return [f"{number:,.0f}" for number in numbers]


def measure(quick: bool = False) -> dict[str, str]:
    seconds = 1 if quick else 4
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        single = stack.enter_context(durable_server())
        nats = stack.enter_context(Nats(root / "nats", 3))
        options = nats.node(nats_shards=1)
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
        count = 50 if quick else 1000
        cost = costs(one, nats, count)
        bytes_a_stream = one.metric("motes_cache_bytes") / (100 + count)
        pairs = {"SQLite": (single, single), "One node": (one, one), "Two nodes": (one, two)}
        delay_rows = [
            [name, *asyncio.run(delays(*pair, seconds / 2))] for name, pair in pairs.items()
        ]
    processor = ["Nodes, µs of processor", "NATS, µs of processor"]
    base = found["SQLite"][0]
    rate_rows = [
        [name, f"{rate:,.0f}", f"{rate / base:.2f}", *whole(used)]
        for name, (rate, used) in found.items()
    ]
    cost_rows = [[name, *whole(each)] for name, each in cost.items()]
    return {
        "cluster_posts": table(["Store", "POSTs a second", "Ratio", *processor], rate_rows),
        "cluster_latency": table(["Store", "POST, ms", "Frame, ms", "GET, ms"], delay_rows),
        "cluster_costs": table(["Cost of", *processor, "Bytes in each NATS server"], cost_rows),
        "cluster_million": million(cost, bytes_a_stream),
    }


if __name__ == "__main__":
    main(measure)
