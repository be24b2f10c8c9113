"""Ingest latency with no job running, with one, and with one for each of two workers."""

import asyncio

import numpy as np

from benchmarks.service.latency import probe
from benchmarks.support.serving import VOLATILITY, durable_server
from benchmarks.support.tables import main, table
from tests.support.jobs import look, start, until

PMMH = {"kind": "pmmh", "particles": 200, "warmup": 20, "draws": 100_000}


def measure(quick: bool = False) -> dict[str, str]:
    delays: dict[int, list[float]] = {0: [], 1: [], 2: []}
    with durable_server() as server:
        server.create("probe", **VOLATILITY)
        server.create("fitted", model="stochastic_volatility")
        server.post("fitted", np.random.default_rng(1).normal(0, 0.7, 200).tolist())
        asyncio.run(probe(server.port, 0.5))
        for _ in range(1 if quick else 3):
            jobs = []
            for count, found in delays.items():
                if count:
                    job = start(server, "fitted", **PMMH)
                    jobs.append(until(server, job, lambda job: job["progress"] > 0))
                found += asyncio.run(probe(server.port, 1 if quick else 3))
            for job in jobs:
                if look(server, job)["status"] != "running":
                    raise RuntimeError("a job ended before the measurement did")
                server.http.delete(f"/v1/jobs/{job['id']}").raise_for_status()
    alone = np.percentile(delays[0], [50, 99])
    rows = []
    for count, found in delays.items():
        pairs = zip(np.percentile(found, [50, 99]), alone, strict=True)
        rows.append([count, *(f"{a * 1e3:.2f} ({a / b:.2f}x)" for a, b in pairs), len(found)])
    return {"jobs": table(["Jobs running", "Median, ms", "99th percentile, ms", "Samples"], rows)}


if __name__ == "__main__":
    main(measure)
