"""`Filter.update` beside the same filter fused by hand in C. It needs `cc` and glibc."""

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.core.update import VOLATILITY, Run, best, check_agreement, volatile_returns
from benchmarks.support import peers, tables
from benchmarks.support.tiers import new_filter, running


def compiled(folder: Path) -> Callable[..., None]:
    """It is linked apart, since a library linked with -ffast-math changes this process's floats."""
    source, made = peers.OTHERS / "volatility.c", folder / "volatility.o"
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
    subprocess.run(["cc", *flags, "-c", source, "-o", made], check=True)
    subprocess.run(["cc", "-shared", made, "-lm", "-o", made.with_suffix(".so")], check=True)
    return ctypes.CDLL(str(made.with_suffix(".so"))).filter


def in_c(function: Callable[..., None], readings: list[float], size: int, seed: int) -> Run:
    given, answer = (ctypes.c_double * len(readings))(*readings), (ctypes.c_double * 3)()
    start = time.thread_time()
    function(given, len(readings), size, seed, answer)
    return time.thread_time() - start, answer[0], answer[1]


def singly(readings: list[float], size: int, seed: int, busy: bool = True) -> Run:
    stream = new_filter(busy, VOLATILITY, particles=size, seed=seed)
    with running(busy):
        start = time.thread_time()
        for reading in readings:
            estimate = stream.update(reading)
            mean = estimate.state["h"].mean
        return time.thread_time() - start, estimate.loglik, mean or 0.0


def together(readings: list[float], size: int, seed: int) -> Run:
    stream = new_filter(True, VOLATILITY, particles=size, seed=seed)
    with running(True):
        values, start = np.array(readings), time.thread_time()
        columns = stream.run(values)
        return time.thread_time() - start, columns["loglik"][-1], columns["state.h.mean"][-1]


def measure(quick: bool = False) -> dict[str, str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        contenders = {"c": partial(in_c, compiled(Path(folder))), "motes": singly}
        contenders |= {"at first": partial(singly, busy=False), "run": together}
        for size, count in ((1000, 1000), (10_000, 200)):
            readings, seeds = volatile_returns(count), range(20 if quick else 100)
            turns = [[run(readings, size, seed) for run in contenders.values()] for seed in seeds]
            runs = dict(zip(contenders, np.array(turns).transpose(1, 0, 2), strict=True))
            check_agreement(runs)
            limit, *ours = best(runs, count).values()
            rows.append([f"{size:,}", f"{limit:.1f}", *(f"{each / limit:.2f}x" for each in ours)])
    header = ["Particles", "C, µs", "`Filter.update`", "The same, at first", "`Filter.run`"]
    return {"fused": tables.table(header, rows)}


if __name__ == "__main__":
    tables.main(measure)
