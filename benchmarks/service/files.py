"""`motes filter` and `motes send`, beside `Filter.run` on the same values."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support import tables
from benchmarks.support.serving import durable_server, processor_seconds
from smc_core import Filter
from tests.support.server import command, environment

VOLATILITY = {"phi": 0.95, "q": 0.04, "beta": 0.6}
#: A process's peak starts at its parent's, so the command is started by a small one.
LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status != 0)
"""


def used(*arguments: object) -> tuple[float, float]:
    """The seconds of processor and the peak MB of a whole `motes` command."""
    words = [sys.executable, "-c", LAUNCHER, *command(*arguments)]
    done = subprocess.run(words, env=environment(), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def temperatures(count: int) -> dict[str, np.ndarray]:
    noise = np.random.default_rng(1).normal(size=(2, count))
    values = np.round(20 + 0.02 * noise[0].cumsum() + 0.1 * noise[1], 2)
    return {"t": np.datetime64("2024-01-01T00:00:00") + 10 * np.arange(count), "value": values}


def returns(count: int) -> dict[str, np.ndarray]:
    values = np.round(0.6 * np.random.default_rng(1).normal(size=count), 4)
    return {"t": np.arange(count), "y": values}


def written(path: Path, columns: dict[str, np.ndarray]) -> Path:
    rows = zip(*(column.astype(str).tolist() for column in columns.values()), strict=True)
    path.write_text("\n".join(map(",".join, [columns, *rows])) + "\n")
    return path


def run_seconds(config: dict, columns: dict[str, np.ndarray]) -> float:
    running = Filter(**config, seed=1)
    data = dict(zip(("t", *running.channels), columns.values(), strict=True))
    start = time.process_time()
    running.run(data)
    return time.process_time() - start


def compared(own: np.ndarray, other: np.ndarray) -> list[str]:
    """The median of each one's turns, and of their ratios, with the range of those."""
    low, ratio, high = np.percentile(own / other, [0, 50, 100])
    times = (f"{np.median(each):.1f} s" for each in (own, other))
    return [*times, f"{ratio:.2f} ({low:.2f} to {high:.2f})"]


def megabytes(*peaks: float) -> list[str]:
    return [f"{peak:.0f} MB" for peak in peaks]


def header(first: str, own: str, short: int, long: int) -> list[str]:
    peaks = f"Peak memory, {short:,} rows", f"{long:,} rows"
    return [first, f"{own}, {long:,} rows", "`Filter.run`", "Ratio", *peaks]


def filtering(path: Path, short: int, long: int, count: int) -> str:
    particles = {"model": "stochastic_volatility", "params": VOLATILITY, "particles": 1000}
    flags = ["--model", particles["model"], "--particles", 1000]
    flags += [f"--param={name}={value}" for name, value in VOLATILITY.items()]
    rows = []
    for name, make, config, words in (
        ("`sensor`, date-times", temperatures, {"model": "sensor"}, []),
        ("`stochastic_volatility`, 1,000 particles", returns, particles, flags),
    ):
        run_seconds(config, make(100))
        _, small = used("filter", written(path, make(short)), "--seed", 1, *words)
        written(path, columns := make(long))
        turns = [
            (*used("filter", path, "--seed", 1, *words), run_seconds(config, columns))
            for _ in range(count)
        ]
        seconds, large, own = np.transpose(turns)
        rows.append([name, *compared(seconds, own), *megabytes(small, large.min())])
    return tables.table(header("Model", "`motes filter`", short, long), rows)


def sending(path: Path, short: int, long: int, count: int) -> str:
    turns = []
    with durable_server() as server:
        words = ["--url", server.url, "--stream"]
        _, small = used("send", written(path, temperatures(short)), *words, "short")
        written(path, columns := temperatures(long))
        for turn in range(count):
            before = processor_seconds(server.process.pid)
            seconds, peak = used("send", path, *words, f"long{turn}")
            served = processor_seconds(server.process.pid) - before
            turns.append((seconds, peak, served, run_seconds({"model": "sensor"}, columns)))
    seconds, large, served, own = np.transpose(turns)
    rows = [
        ["`motes send`", *compared(seconds, own), *megabytes(small, large.min())],
        ["Its server", *compared(served, own), "", ""],
    ]
    return tables.table(header("`sensor`, date-times", "Its own time", short, long), rows)


def measure(quick: bool = False) -> dict[str, str]:
    sizes = (10_000, 100_000, 1) if quick else (100_000, 1_000_000, 7)
    with tempfile.TemporaryDirectory() as root:
        path = Path(root, "readings.csv")
        return {"filter-file": filtering(path, *sizes), "send-file": sending(path, *sizes)}


if __name__ == "__main__":
    tables.main(measure)
