"""Durable single POSTs a second, beside a FastAPI route that does nothing."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from benchmarks.support.serving import VOLATILITY, create_streams, durable_server, wrk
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
        rates: dict[int, list[float]] = {server.port: [], echo: []}
        for _ in range(rounds):
            for port, found in rates.items():
                with wrk(port, seconds) as finish:
                    found.append(finish())
        ours, theirs = (median(found) for found in rates.values())
    return {
        "posts": table(
            ["Single POSTs", "Requests a second", "Ratio"],
            [
                ["motes: filtered, and on disk", f"{ours:,.0f}", f"{ours / theirs:.2f}"],
                ["FastAPI: a pydantic body echoed", f"{theirs:,.0f}", "1"],
            ],
        )
    }


if __name__ == "__main__":
    main(measure)
