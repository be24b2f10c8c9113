"""What outputs cost ingest, with receivers that work or do not; and a scrape of many streams."""

import socket
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks.support.serving import (
    VOLATILITY,
    create_streams,
    durable_server,
    memory,
    send_all,
    timed,
    wrk,
)
from benchmarks.support.tables import main, table
from tests.service.outputs import rig
from tests.support.mosquitto import Mosquitto
from tests.support.server import Server, wait_until

#: Most streams raise the alarm once, and keep it raised.
WATCHED = VOLATILITY | {"alarms": {"wild": {"when": "above", "value": -0.3, "probability": 0.8}}}


def processor_seconds(server: Server) -> float:
    return float(server.metric("process_cpu_seconds_total"))


def total(server: Server, key: str) -> int:
    outputs = server.http.get("/v1/outputs").json()["outputs"]
    return sum(sum(output[key].values()) for output in outputs)


def ingest(quick: bool) -> str:
    seconds, rounds = (2, 1) if quick else (2, 21)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hook = stack.enter_context(rig.Hook())
        broker = stack.enter_context(Mosquitto(directory))
        influx, _ = stack.enter_context(rig.influxdb(directory))
        # It accepts connections, and never answers.
        mute = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        dead = f"127.0.0.1:{mute.getsockname()[1]}"
        configs = {
            "None": "",
            "Webhook, InfluxDB and MQTT, none answering": rig.table(
                "webhook.a", url=f"http://{dead}"
            )
            + rig.table("influxdb.a", url=f"http://{dead}/write?db=motes")
            + rig.table("mqtt.a", url=f"mqtt://{dead}"),
            "Webhook": rig.table("webhook.a", url=hook.url),
            "InfluxDB 1.6": rig.table("influxdb.a", url=f"{influx}/write?db=motes"),
            "Mosquitto": rig.table("mqtt.a", url=broker.url),
        }
        servers = {name: stack.enter_context(durable_server(c)) for name, c in configs.items()}
        rates: dict[str, list[float]] = {name: [] for name in servers}
        costs: dict[str, list[float]] = {name: [] for name in servers}
        for server in servers.values():
            create_streams(server, 100, WATCHED)
        for _ in range(rounds):
            for name, server in servers.items():
                before = processor_seconds(server), server.metric("motes_observations_total")
                with wrk(server.port, seconds) as finish:
                    rates[name].append(finish())
                if "none answering" not in name:
                    wait_until(lambda server=server: not total(server, "pending"), timeout=600)
                readings = server.metric("motes_observations_total") - before[1]
                costs[name].append((processor_seconds(server) - before[0]) / readings * 1e6)
        header = ["Outputs", "POSTs a second", "Ratio", "Processor, µs", "Ratio"]
        return table(
            [*header, "Memory, MB", "Delivered", "Pending"],
            [
                [
                    name,
                    f"{median(rates[name]):,.0f}",
                    f"{median(rates[name]) / median(rates['None']):.2f}",
                    f"{median(costs[name]):.0f}",
                    f"{median(costs[name]) / median(costs['None']):.2f}",
                    f"{memory(server):.0f}",
                    f"{total(server, 'delivered'):,}",
                    f"{total(server, 'pending'):,}",
                ]
                for name, server in servers.items()
            ],
        )


def scrape(quick: bool) -> str:
    count = 1000 if quick else 10_000
    with durable_server() as server:
        paths = (f"/v1/streams/s{n}/observations?create=sensor" for n in range(count))
        send_all(server.port, (("POST", path, [20.1, 20.4, 20.2]) for path in paths))

        def get_metrics() -> None:
            server.http.get("/metrics/streams").raise_for_status()

        def list_all() -> None:
            after = ""
            while after is not None:
                page = server.http.get("/v1/streams", params={"limit": 1000, "after": after})
                after = page.json()["next"]

        def cost(work: Callable[[], None]) -> tuple[float, float]:
            before = processor_seconds(server)
            return timed(work), processor_seconds(server) - before

        server.kill()
        server.start()
        rows = {"`/metrics/streams`, first after a restart": cost(get_metrics)}
        turns = [(cost(get_metrics), cost(list_all)) for _ in range(5)]
        for name, found in zip(
            ("`/metrics/streams`, after that", "`/v1/streams`, every page"),
            zip(*turns, strict=True),
            strict=True,
        ):
            rows[name] = median(each[0] for each in found), median(each[1] for each in found)
        assert server.metric("motes_loads_total") == 0
    return table(
        [f"{count:,} `sensor` streams", "Seconds", "Seconds of the server's processor"],
        [[name, f"{wall:.2f}", f"{used:.2f}"] for name, (wall, used) in rows.items()],
    )


def measure(quick: bool = False) -> dict[str, str]:
    return {"outputs_ingest": ingest(quick), "outputs_scrape": scrape(quick)}


if __name__ == "__main__":
    main(measure)
