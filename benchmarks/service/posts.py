"""Durable single POSTs a second, beside a FastAPI route that does nothing."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from benchmarks.support.serving import (
    VOLATILITY,
    create_streams,
    durable_server,
    processor_seconds,
    send_all,
    wrk,
)
from benchmarks.support.tables import main, table
from tests.support.server import ROOT, free_port, wait_for_port


@contextmanager
def echo_server() -> Iterator[tuple[int, int]]:
    """Its port and process id. It runs as motes does, with no access log or proxy headers."""
    port = free_port()
    options = f"--port {port} --log-level warning --no-access-log --no-proxy-headers"
    arguments = f"-m uvicorn benchmarks.support.echo:app --no-server-header {options}".split()

    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT) as process:
        try:
            wait_for_port(port)
            yield port, process.pid
        finally:
            process.kill()


def measure(quick: bool = False) -> dict[str, str]:
    seconds, rounds = (1, 3) if quick else (1, 41)
    with durable_server() as server, echo_server() as (echo, echo_pid):
        create_streams(server, 100, VOLATILITY)
        sensors = (f"/v1/streams/s{n}/observations?create=sensor" for n in range(100, 200))
        send_all(server.port, (("POST", path, 0) for path in sensors))
        pid, to_sensors = server.process.pid, partial(wrk, server.port, first=100, channel="value")
        loads = {
            "motes: stochastic volatility, on disk": (pid, partial(wrk, server.port)),
            "motes: `sensor` with its default alarms, on disk": (pid, to_sensors),
            "FastAPI: a pydantic body echoed": (echo_pid, partial(wrk, echo)),
        }
        found: dict[str, list[tuple[float, float]]] = {name: [] for name in loads}
        for _ in range(rounds):
            for name, (pid, load) in loads.items():
                before = processor_seconds(pid)
                with load(seconds) as finish:
                    rate = finish()
                found[name].append((rate, (processor_seconds(pid) - before) / (rate * seconds)))
    rows, runs = [], np.array([*found.values()])
    for name, own in zip(found, runs, strict=True):
        rate, used = np.median(own, axis=0)
        low, ratio, high = np.percentile(own[:, 0] / runs[-1, :, 0], [25, 50, 75])
        spread = f" ({low:.2f} to {high:.2f})" if low < high else ""
        rows.append([name, f"{rate:,.0f}", f"{ratio:.2f}{spread}", f"{used * 1e6:.0f}"])
    header = ["Single POSTs", "Requests a second", "Ratio", "Processor for each, µs"]
    return {"posts": table(header, rows)}


if __name__ == "__main__":
    main(measure)
