"""From a durable POST until the last of a stream's WebSocket subscribers has its frame."""

import asyncio
import resource
import time
from contextlib import AsyncExitStack

import numpy as np
from websockets.asyncio.client import connect

from benchmarks.support.serving import VOLATILITY, durable_server, exchange, memory
from benchmarks.support.tables import main, table
from tests.support.server import Server


async def fan_out(server: Server, subscribers: int, readings: int) -> list[object]:
    stream = f"to-{subscribers}"
    server.create(stream, **VOLATILITY)
    url = f"ws://127.0.0.1:{server.port}/v1/streams/{stream}/ws"
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    delays = []
    async with AsyncExitStack() as stack:
        sockets = [
            await stack.enter_async_context(connect(url, proxy=None)) for _ in range(subscribers)
        ]
        for socket in sockets:
            await socket.recv()
        for seq in range(1, readings + 1):
            sent = time.perf_counter()
            await exchange(reader, writer, "POST", f"/v1/streams/{stream}/observations", b"0.5")
            frames = {await socket.recv(decode=False) for socket in sockets}
            delays.append(time.perf_counter() - sent)
            if len(frames) != 1 or b'"seq":%d,' % seq not in frames.pop():
                raise RuntimeError(f"not every subscriber heard seq {seq}")
        resident = memory(server)
    writer.close()
    middle, tail = np.percentile(delays, [50, 99])
    figures = [middle * 1e3, tail * 1e3, middle / subscribers * 1e6]
    return [f"{subscribers:,}", *(f"{figure:.1f}" for figure in figures), f"{resident:.0f}"]


def measure(quick: bool = False) -> dict[str, str]:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 10_000), most))
    with durable_server() as server:
        rows = [asyncio.run(fan_out(server, n, 10 if quick else 300)) for n in (100, 1000)]
    header = ["Subscribers", "Median, ms", "99th percentile, ms", "Microseconds a subscriber"]
    return {"fan_out": table([*header, "Server memory, MB"], rows)}


if __name__ == "__main__":
    main(measure)
