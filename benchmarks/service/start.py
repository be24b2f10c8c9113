"""How long the first start, a later start and a new model take."""

import tempfile
from statistics import median

from benchmarks.core.update import LEVEL
from benchmarks.support import tables
from benchmarks.support.serving import timed
from tests.support.server import Server


def measure(quick: bool = False) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as root:
        server = Server(root, durable=True, env={"NUMBA_CACHE_DIR": f"{root}/kernels"})
        starts = []
        for _ in range(2 if quick else 4):
            starts.append(timed(server.start))
            server.stop()
        with server:
            sources = [LEVEL.replace("0.5", f"0.5{n}") for n in range(1, 10)]
            creations = [
                timed(lambda n=n, text=text: server.create(f"s{n}", source=text))
                for n, text in enumerate(sources)
            ]
    row = [f"{starts[0]:.1f} s", f"{median(starts[1:]):.1f} s", f"{1e3 * median(creations):.0f} ms"]
    return {"start": tables.table(["First start", "Later starts", "A new model"], [row])}


if __name__ == "__main__":
    tables.main(measure)
