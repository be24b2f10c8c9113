"""Durable single POSTs a second, beside a FastAPI route that does nothing."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median

from benchmarks.support.serving import VOLATILITY, create_streams, durable_server, send_all, wrk
from benchmarks.support.tables import main, table
from tests.support.server import ROOT, free_port, wait_for_port


@contextmanager
def echo_server() -> Iterator[int]:
    """On uvloop and httptools, with no access log or proxy headers, as motes runs."""
    port = free_port()
    options = f"--port {port} --log-level warning --no-access-log --no-proxy-headers"
    arguments = f"-m uvicorn benchmarks.support.echo:app --no-server-header {options}".split()

    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT) as process:
        try:
            wait_for_port(port)
            yield port
        finally:
            process.kill()


def measure(quick: bool = False) -> dict[str, str]:
    seconds, rounds = (2, 1) if quick else (5, 5)
    with durable_server() as server, echo_server() as echo:
        create_streams(server, 100, VOLATILITY)
        sensors = (f"/v1/streams/s{n}/observations?create=sensor" for n in range(100, 200))
        send_all(server.port, (("POST", path, 0) for path in sensors))
        loads = {
            "motes: stochastic volatility, on disk": partial(wrk, server.port),
            "motes: `sensor` with its default alarms, on disk": partial(
                wrk, server.port, first=100, channel="value"
            ),
            "FastAPI: a pydantic body echoed": partial(wrk, echo),
        }
        rates: dict[str, list[float]] = {name: [] for name in loads}
        for _ in range(rounds):
            for name, load in loads.items():
                with load(seconds) as finish:
                    rates[name].append(finish())
    medians = [median(found) for found in rates.values()]
    rows = [
        [name, f"{rate:,.0f}", f"{rate / medians[-1]:.2f}"]
        for name, rate in zip(rates, medians, strict=True)
    ]
    return {"posts": table(["Single POSTs", "Requests a second", "Ratio"], rows)}


if __name__ == "__main__":
    main(measure)
