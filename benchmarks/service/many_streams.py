"""Time and memory with 1,000 and 10,000 streams that learn, through a stop and a restart."""

from benchmarks.support.serving import (
    LEARNER,
    create_streams,
    disk,
    durable_server,
    memory,
    send_all,
    timed,
)
from benchmarks.support.tables import main, table


def run(streams: int) -> dict[str, float]:
    with durable_server() as server:

        def post_to_each(body: object) -> None:
            paths = (f"/v1/streams/s{n}/observations" for n in range(streams))
            send_all(server.port, (("POST", path, body) for path in paths))

        def list_a_page() -> None:
            server.http.get("/v1/streams?sparkline=30").raise_for_status()

        figures = {"Memory when empty, MB": memory(server)}
        creating = timed(lambda: create_streams(server, streams, LEARNER))
        figures["Creating a stream, ms"] = creating / streams * 1e3
        post_to_each([0.1 * (n % 7) for n in range(30)])
        figures["A single POST, ms"] = timed(lambda: post_to_each(0.5)) / streams * 1e3
        figures["Memory with every filter in use, MB"] = memory(server)
        figures["Streams evicted meanwhile"] = server.metric("motes_evictions_total")
        figures["Disk, MB"] = disk(server)
        server.kill()
        figures["Ready after SIGKILL, s"] = timed(server.start)
        figures["Then, a page of 100 with sparklines, ms"] = timed(list_a_page) * 1e3
        figures["Then, a stream's first POST, ms"] = (
            timed(lambda: post_to_each(0.5)) / streams * 1e3
        )
        with server.socket("/v1/ws"):
            figures["Exit after SIGTERM, s"] = timed(server.stop)
        return figures


def measure(quick: bool = False) -> dict[str, str]:
    sizes = (30, 300) if quick else (1000, 10_000)
    few, many = map(run, sizes)
    rows = [[name, *(f"{float(f'{each[name]:.3g}'):,g}" for each in (few, many))] for name in few]
    return {"many_streams": table(["", *(f"{size:,} streams" for size in sizes)], rows)}


if __name__ == "__main__":
    main(measure)
