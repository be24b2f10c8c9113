"""From a durable POST to a subscriber's frame, on an idle server and at half of full load."""

import asyncio
import json
import random
import time

import numpy as np
from websockets.asyncio.client import connect

from benchmarks.support.serving import VOLATILITY, create_streams, durable_server, exchange, wrk
from benchmarks.support.tables import main, table


async def probe(port: int, seconds: float) -> list[float]:
    """Post at random moments, one at a time, to a stream that has one subscriber."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    delays: list[float] = []
    async with connect(f"ws://127.0.0.1:{port}/v1/streams/probe/ws", proxy=None) as socket:
        await socket.recv()
        end = time.perf_counter() + seconds
        while (sent := time.perf_counter()) < end:
            request = exchange(reader, writer, "POST", "/v1/streams/probe/observations", b"0.5")
            answer = asyncio.create_task(request)
            frame = await socket.recv()
            delays.append(time.perf_counter() - sent)
            if json.loads(frame)["seq"] != json.loads(await answer)["seq"]:
                raise RuntimeError("the subscriber heard another estimate than was answered")
            await asyncio.sleep(random.uniform(0, 0.006))
    writer.close()
    return delays


def measure(quick: bool = False) -> dict[str, str]:
    seconds = 2 if quick else 15
    with durable_server() as server:
        create_streams(server, 100, VOLATILITY)
        server.create("probe", **VOLATILITY)
        with wrk(server.port, seconds // 2) as finish:
            full = finish()
        idle = asyncio.run(probe(server.port, seconds / 2))
        with wrk(server.port, seconds + 1, rate=full / 2) as finish:
            loaded = asyncio.run(probe(server.port, seconds))
            rate = finish()
    loads = {"None": idle, f"{rate:,.0f} POSTs a second, {rate / full:.0%} of full": loaded}
    rows = [
        [load, *(f"{each * 1e3:.2f}" for each in np.percentile(delays, [50, 99])), len(delays)]
        for load, delays in loads.items()
    ]
    return {"latency": table(["Other load", "Median, ms", "99th percentile, ms", "Samples"], rows)}


if __name__ == "__main__":
    main(measure)
