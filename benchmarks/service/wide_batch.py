"""Telegraf's batch of 1,000 lines of 10 fields, beside as many readings of a single stream."""

import random
from collections import defaultdict
from collections.abc import Callable
from statistics import median

from benchmarks.support.serving import disk, durable_server, memory, processor_seconds, timed
from benchmarks.support.tables import main, table
from tests.support.server import Server

FIELDS = 10
_START, _EVERY = 1_767_225_600, 10
_LONG = "One new stream"


def wide_lines(hosts: int, turn: int) -> str:
    """A reading for each of the hosts' fields."""
    lines = []
    for host in range(hosts):
        fields = ",".join(f"field{n}={random.gauss(20, 1):.3f}" for n in range(FIELDS))
        lines.append(f"cpu,host=h{host} {fields} {_START + turn * _EVERY}")
    return "\n".join(lines)


def long_lines(name: str, readings: int) -> str:
    times = range(_START, _START + readings * _EVERY, _EVERY)
    return "\n".join(f"cpu,host={name} field0={random.gauss(20, 1):.3f} {t}" for t in times)


def write(server: Server, bucket: str, lines: str) -> tuple[float, float]:
    """The seconds of the server's processor time, and until the answer."""

    def post() -> None:
        query = {"bucket": bucket, "precision": "s"}
        server.http.post("/api/v2/write", params=query, content=lines).raise_for_status()

    before = processor_seconds(server.process.pid)
    waited = timed(post)
    return processor_seconds(server.process.pid) - before, waited


def run(
    hosts: int, note: Callable[[str, float, float], None], restarts: bool
) -> tuple[float, float]:
    """One server's turn. Returns its megabytes of memory, and of disk once the streams are made."""
    count = hosts * FIELDS
    with durable_server() as server:
        write(server, "warm", long_lines("up", 20))  # the model is compiled once, for any batch
        note(_LONG, *write(server, "long", long_lines("a", count)))
        empty = disk(server)
        note("New streams", *write(server, "wide", wide_lines(hosts, 0)))
        stored = disk(server) - empty
        note("Their second readings", *write(server, "wide", wide_lines(hosts, 1)))
        for turn in (2, 3):
            note(_LONG, *write(server, "long", long_lines(f"b{turn}", count)))
            note(
                "A later reading for each", *write(server, "wide", last := wide_lines(hosts, turn))
            )
        note("The same batch again", *write(server, "wide", last))
        resident = memory(server)
        if restarts:
            server.kill()
            server.start()
            note("A fifth for each, after SIGKILL", *write(server, "wide", wide_lines(hosts, 4)))
    return resident, stored


def measure(quick: bool = False) -> dict[str, str]:
    hosts, rounds = (30, 1) if quick else (1000, 9)
    found: dict[str, list[tuple[float, float]]] = defaultdict(list)
    sizes = [
        run(hosts, lambda name, *both: found[name].append(both), restarts=turn == 1)
        for turn in range(rounds, 0, -1)
    ]
    medians = {name: [*map(median, zip(*each, strict=True))] for name, each in found.items()}
    single = max(medians[_LONG][0], 0.01)  # processor time is counted in hundredths
    rows = [
        [name, f"{used:.2f}", f"{used / single:.1f}", f"{waited:.1f}"]
        for name, (used, waited) in medians.items()
    ]
    header = [f"{hosts * FIELDS:,} readings", "Processor, s", "Ratio", "Answered after, s"]
    resident, stored = map(median, zip(*sizes, strict=True))
    size = f"The server then holds {resident:,.0f} MB. Creating the streams wrote {stored:,.0f} MB."
    return {"wide_batch": f"{table(header, rows)}\n\n{size}"}


if __name__ == "__main__":
    main(measure)
