"""What a request that is too large costs everyone else, beside the largest batch that is served."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx

from benchmarks.support.serving import VOLATILITY, durable_server, timed
from benchmarks.support.tables import main, table
from tests.support.server import Server, receive, wait_until

_OBSERVATIONS, _FILE = "/v1/streams/s/observations", "/dashboard/streams/s/file"


def empty_arrays(size: int) -> bytes:
    return b"[%b[]]" % (b"[]," * (size // 3 - 2))


def requests() -> dict[str, tuple[str, bytes]]:
    empty = empty_arrays(16_000_000)
    keys = b'{%b"":0}' % b"".join(b'"k%d":0,' % number for number in range(500_000))
    batch = b"[%b1]" % b"".join(b'{"y":1.5,"id":%d},' % number for number in range(99_999))
    return {
        "Served: a batch of 100,000": (f"{_OBSERVATIONS}?estimates=none", batch),
        "16 MB of `[[],[],...]`, as readings": (_OBSERVATIONS, empty),
        "The same as a config's table": ("/v1/streams", b'{"tables":{"a":%b}}' % empty),
        "The same as SenML": ("/v1/senml", empty),
        "The same as a dropped file": (_FILE, empty),
        "4 MB of it on a socket": ("", empty_arrays(4_000_000)),
        "8 million lines of NDJSON": (_OBSERVATIONS, b"1\n" * 8_000_000),
        "The same lines as a dropped file": (_FILE, b"1\n" * 8_000_000),
        "A config of 500,000 keys": ("/v1/streams", keys),
        "Just within the bounds: 990,000 empty rows in a table": (
            "/v1/streams",
            b'{"tables":{"a":%b}}' % empty_arrays(2_970_000),
        ),
        "A line of line protocol with 4 million fields": (
            "/write",
            b"m " + b"a=1," * 4_000_000 + b"a=1",
        ),
    }


def send(server: Server, path: str, body: bytes) -> None:
    if path:
        httpx.post(server.url + path, content=body, timeout=300, trust_env=False)
        return
    with server.socket("/v1/streams/s/ws") as socket:
        receive(socket)
        socket.send(body)
        receive(socket)


def megabytes(server: Server, field: str) -> float:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1e3


def cost(server: Server, work: Callable[[], None]) -> tuple[float, float, float]:
    """Its seconds, the slowest `/healthz` meanwhile, and the growth of peak memory (on Linux)."""
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")  # forgets the peak so far
    before, slowest = megabytes(server, "VmRSS"), 0.0
    with ThreadPoolExecutor(1) as sender:
        sent = sender.submit(timed, work)
        while not sent.done():
            slowest = max(slowest, timed(lambda: server.http.get("/healthz")))
            time.sleep(0.005)
    return sent.result(), slowest, megabytes(server, "VmHWM") - before


def behind_batches(server: Server) -> list[list[str]]:
    def short_work(name: str) -> list[float]:
        create = timed(lambda: server.create(name, **VOLATILITY))
        return [create, timed(lambda: server.post(name, [0.5] * 100))]

    short_work("warm")
    idle = short_work("idle")
    for number in range(8):
        server.create(f"long{number}", **VOLATILITY | {"particles": 10_000})
    with ThreadPoolExecutor(8) as senders:
        for number in range(8):
            path = f"/v1/streams/long{number}/observations"
            senders.submit(send, server, path, b"0.5\n" * 100_000)
        wait_until(lambda: server.metric("motes_queued_readings") == 800_000)
        time.sleep(2)
        busy = short_work("busy")
        server.kill()
    names = ("Create a stream, ms", "Post 100 readings, ms")
    return [
        [name, f"{1e3 * alone:.0f}", f"{1e3 * behind:.0f}", f"{behind / alone:.1f}"]
        for name, alone, behind in zip(names, idle, busy, strict=True)
    ]


def measure(quick: bool = False) -> dict[str, str]:
    rows = []
    with durable_server() as server:
        server.create("s")
        costs = {
            name: cost(server, partial(send, server, *request))
            for name, request in reversed(requests().items())  # the batch leaves memory to reuse
        }
        for name, (seconds, slowest, grown) in reversed(costs.items()):
            rows.append([name, f"{seconds:.2f}", f"{1e3 * slowest:.0f}", f"{grown:.0f}"])
        waits = behind_batches(server)
    headings = ["Request", "Answered in, s", "Slowest `/healthz`, ms", "Added memory, MB"]
    return {
        "large_requests": table(headings, rows),
        "behind_batches": table(["", "Idle", "Behind eight batches", "Ratio"], waits),
    }


if __name__ == "__main__":
    main(measure)
