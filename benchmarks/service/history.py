"""Queries by time on a history of a million rows, beside the same on ten thousand."""

from datetime import UTC, datetime, timedelta

import numpy as np
import orjson

from benchmarks.support.serving import durable_server, send_all, timed
from benchmarks.support.tables import main, table
from tests.support.server import Server

BATCH, RUNS = 5000, 15
START = datetime(2020, 1, 1, tzinfo=UTC)


def minute(row: int) -> str:
    return f"{START + timedelta(minutes=row):%Y-%m-%dT%H:%M:%SZ}"


def fill(server: Server, name: str, rows: int) -> None:
    server.create(name, history=rows, time_unit="min")
    values = np.random.default_rng(0).normal(size=rows).cumsum().tolist()
    bodies = (
        orjson.dumps([{"t": minute(n), "y": values[n]} for n in range(first, first + BATCH)])
        for first in range(0, rows, BATCH)
    )
    path = f"/v1/streams/{name}/observations?estimates=none"
    send_all(server.port, (("POST", path, body) for body in bodies), connections=1)


def queries(rows: int) -> dict[str, str]:
    day = f"from={minute(rows // 3)}&to={minute(rows // 3 + 1439)}"
    return {
        "An hour in the middle": f"from={minute(rows // 3)}&to={minute(rows // 3 + 59)}",
        "A day in the middle": f"{day}&limit=2000",
        "That day, as CSV": f"{day}&format=csv",
        "`last=100`": "last=100",
        "`order=desc`": "order=desc",
        "`points=1000` of all": "points=1000",
    }


def measure(quick: bool = False) -> dict[str, str]:
    sizes = (10_000, 100_000 if quick else 1_000_000)
    lines = []
    with durable_server() as server:
        for rows in sizes:
            fill(server, f"s{rows}", rows)
        server.stop()
        server.start()  # so that nothing rests on what is in memory
        for name in queries(0):
            urls = [f"/v1/streams/s{rows}/estimates?{queries(rows)[name]}" for rows in sizes]
            runs = [
                [timed(lambda url=url: server.http.get(url).raise_for_status()) for url in urls]
                for _ in range(RUNS)
            ]
            short, long = np.min(runs, axis=0) * 1e3
            lines.append([name, f"{short:.1f}", f"{long:.1f}", f"{long / short:.2f}"])
    header = ["Query", *(f"{rows:,} rows, ms" for rows in sizes), "Ratio"]
    return {"history": table(header, lines)}


if __name__ == "__main__":
    main(measure)
