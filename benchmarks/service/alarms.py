"""What the default alarms add to a durable POST, and `silent` on 10,000 streams after a start."""

import asyncio
import random
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

from benchmarks.support.serving import durable_server, send_all
from benchmarks.support.tables import main, table
from service.access import OWNER
from service.settings.server import Settings, load_settings
from service.storage import open_store
from service.streams import Streams
from service.streams.configs import DEFAULT_ALARMS
from tests.support.nats import Nats
from tests.support.server import LEVEL, Server

_SENSORS = 100


def processor(server: Server, work: Callable[[], object]) -> float:
    """The seconds of processor that the server spends during `work`."""
    before = server.metric("process_cpu_seconds_total")
    work()
    return float(server.metric("process_cpu_seconds_total") - before)


def posts(count: int, rounds: int) -> str:
    noise = random.Random(1)
    sensor = {"model": "sensor", "clock": "arrival"}
    configs = {"None": sensor, "`unusual` and `silent`": sensor | {"alarms": DEFAULT_ALARMS}}
    paths = [[f"/v1/streams/k{k}.{n}" for n in range(_SENSORS)] for k in range(len(configs))]
    costs: list[list[float]] = [[] for _ in configs]
    with durable_server() as server:
        for own, config in zip(paths, configs.values(), strict=True):
            send_all(server.port, (("PUT", path, config) for path in own))
            past = [noise.gauss(20, 1) for _ in range(1200)]
            send_all(
                server.port, (("POST", f"{each}/observations?estimates=none", past) for each in own)
            )
        for _ in range(rounds):
            for own, found in zip(paths, costs, strict=True):
                requests = [
                    ("POST", f"{own[n % _SENSORS]}/observations", noise.gauss(20, 1))
                    for n in range(count)
                ]
                found.append(processor(server, partial(send_all, server.port, requests)) / count)
    ratios = [median(a / b for a, b in zip(each, costs[0], strict=True)) for each in costs]
    rows = zip(configs, costs, ratios, strict=True)
    return table(
        ["Alarms of `sensor`", "µs of processor for a POST", "Ratio"],
        [[name, f"{median(cost) * 1e6:.0f}", f"{ratio:.2f}"] for name, cost, ratio in rows],
    )


async def fill(settings: Settings, count: int, patience: int) -> None:
    """Streams with a reading each, written with no server, so that none falls silent yet."""
    config = {"source": LEVEL, "alarms": {"quiet": {"when": "silent", "for": f"{patience}s"}}}
    streams, names = Streams(await open_store(settings), settings), iter(range(count))

    async def work() -> None:
        for name in names:
            await streams.ingest(OWNER, f"s{name}", [0], create=config)

    await asyncio.gather(*(work() for _ in range(64)))
    await streams.close()


def silence(server: Server, streams: int, patience: int) -> dict[str, float]:
    """`server` has just started."""

    def raised() -> int:
        return int(server.http.get("/v1/alarms?limit=1").json()["total"])

    def milliseconds(path: str) -> float:
        def get() -> None:
            server.http.get(path).raise_for_status()

        return processor(server, lambda: [get() for _ in range(5)]) / 5 * 1e3

    due = time.monotonic() + patience
    raised()
    figures = {"`GET /v1/alarms` with none raised, ms": milliseconds("/v1/alarms")}
    waiting = partial(time.sleep, seconds := max(due - 5 - time.monotonic(), 1))
    figures["Waiting, % of a core"] = processor(server, waiting) / seconds * 100
    figures["Raised by the restart"] = raised()

    def wait_for_all() -> None:
        while server.metric("motes_commit_seconds_count") < streams:
            time.sleep(0.2)

    figures["Raising them all, s"] = processor(server, wait_for_all)
    assert raised() == streams
    figures["Filters loaded"] = server.metric("motes_loads_total")
    figures["`GET /v1/alarms` with all raised, ms"] = milliseconds("/v1/alarms")
    figures["`GET /v1/streams?sort=health`, ms"] = milliseconds("/v1/streams?sort=health")
    return figures


def measure(quick: bool = False) -> dict[str, str]:
    streams, patience = (300, 10) if quick else (10_000, 60)

    def on(root: str, **options: Any) -> dict[str, float]:
        server = Server(root, **options)
        asyncio.run(fill(load_settings(server.config_file), streams, patience))
        with server:
            return silence(server, streams, patience)

    with tempfile.TemporaryDirectory() as root:
        alone = on(f"{root}/alone", durable=None, config=f"data_dir = '{root}/data'")
        with Nats(f"{root}/nats", 1) as nats:
            node = on(f"{root}/node", **nats.node(nats_shards=1))
    rows = [
        [name, *(f"{float(f'{each[name]:.2g}'):,g}" for each in (alone, node))] for name in alone
    ]
    return {
        "alarm_posts": posts(*((2000, 3) if quick else (3000, 15))),
        "alarm_silence": table([f"{streams:,} streams", "SQLite", "NATS"], rows),
    }


if __name__ == "__main__":
    main(measure)
