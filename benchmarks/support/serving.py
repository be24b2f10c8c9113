"""What the service's benchmarks share: a durable server, load on it, and its use of resources."""

import asyncio
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from tests.support.server import Server

VOLATILITY = {
    "model": "stochastic_volatility",
    "params": {"phi": 0.97, "q": 0.03, "beta": 0.6},
    "filter": "bootstrap",
}
"""One state, nothing learned, 1,000 particles."""

LEARNER = {"model": "local_level", "filter": "bootstrap", "learning": "storvik"}
"""One state, two learned parameters, 1,000 particles."""

_WRK_SCRIPT = """
local requests, n = {}, 0
function init()
  for i = 0, 996 do
    local body = string.format('{"%(channel)s": %%.3f}', (math.random() + math.random() - 1) * 1.5)
    local path = string.format("/v1/streams/s%%d/observations", %(first)d + i %% %(streams)d)
    requests[i] = wrk.format("POST", path, {["Content-Type"] = "application/json"}, body)
  end
end
function request() n = n + 1; return requests[n %% 997] end
"""


@contextmanager
def durable_server(config: str = "") -> Iterator[Server]:
    """`motes serve` on SQLite in a temporary directory. TMPDIR chooses the disk."""
    with tempfile.TemporaryDirectory() as root, Server(root, durable=True, config=config) as server:
        yield server


@contextmanager
def wrk(
    port: int,
    seconds: int,
    streams: int = 100,
    rate: float | None = None,
    first: int = 0,
    connections: int = 64,
    channel: str = "y",
) -> Iterator[Callable[[], float]]:
    """Post single readings to streams from `first` on, flat out or at about `rate` a second.

    Gives a function that waits for the end, and returns the requests a second.
    """
    script = _WRK_SCRIPT % {"streams": streams, "first": first, "channel": channel}
    if rate:
        script += f"function delay() return math.random() * {2000 * connections / rate} end"
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
        file.write(script)
        file.flush()
        options = f"wrk -t1 -c{connections} -d{seconds}s --timeout 30s -s {file.name}"
        options += f" http://127.0.0.1:{port}"
        with subprocess.Popen(options.split(), stdout=subprocess.PIPE, text=True) as process:

            def finish() -> float:
                report = process.communicate()[0]
                found = re.search(r"Requests/sec:\s+([\d.]+)", report)
                if not found or "Non-2xx" in report or "Socket errors" in report:
                    raise RuntimeError(f"wrk did not run cleanly:\n{report}")
                return float(found[1])

            yield finish


def send_all(port: int, requests: Iterable[tuple[str, str, Any]], connections: int = 32) -> None:
    """Send (method, path, body) requests, which must succeed. A client library would cost more."""
    queue = iter(requests)

    async def work() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in queue:
            await exchange(reader, writer, *request)
        writer.close()

    async def everyone() -> None:
        await asyncio.gather(*(work() for _ in range(connections)))

    asyncio.run(everyone())


async def exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, method: str, path: str, body: Any
) -> bytes:
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(data)}\r\n\r\n"
    writer.write(head.encode() + data)
    status = await reader.readuntil(b"\r\n\r\n")
    answer = await reader.readexactly(int(re.findall(rb"content-length: (\d+)", status)[0]))
    if not status.startswith(b"HTTP/1.1 20"):
        raise RuntimeError(f"{method} {path}: {answer.decode()}")
    return answer


def create_streams(server: Server, count: int, config: dict[str, Any]) -> None:
    """The streams s0, s1 and so on."""
    send_all(server.port, (("PUT", f"/v1/streams/s{n}", config) for n in range(count)))


def memory(server: Server) -> float:
    """Resident megabytes, as the server's own metrics give them on Linux."""
    return float(server.metric("process_resident_memory_bytes")) / 1e6


def processor_seconds(pid: int) -> float:
    """What a process's threads have used so far."""
    times = psutil.Process(pid).cpu_times()
    return float(times.user + times.system)


def disk(server: Server) -> float:
    """Megabytes in the data directory, with the write-ahead log."""
    return sum(path.stat().st_size for path in Path(server.data_dir).glob("*.db*")) / 1e6


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
