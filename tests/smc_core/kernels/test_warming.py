"""Compiling or loading the kernels ahead of the first reading."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba.core.compiler_lock import global_compiler_lock

from smc_core import Filter
from smc_core.engine import warm_up, warming
from smc_core.engine.workspace import brief_block
from smc_core.kernels.cache import without_dispatch


def test_after_warming_up_no_reading_waits_for_a_thread_that_is_compiling():
    without_dispatch.cache_clear()
    brief_block.cache_clear()
    warm_up()
    stream = Filter(model="hidden_markov", particles=50, seed=1)
    with ThreadPoolExecutor(1) as thread, global_compiler_lock:
        readings = thread.submit(lambda: [stream.update(0.1).seq for _ in range(40)])
        assert readings.result(timeout=30)[-1] == 40


@pytest.mark.parametrize("python", [sys.executable, "/no/such/python"], ids=["ours", "none"])
def test_warming_up_has_another_process_compile_the_grids_if_it_can(python, monkeypatch):
    warm_up()
    assert warming.is_warm()
    started, start = [], subprocess.Popen

    def noting(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(warming, "is_compiled", lambda name="": name != "advance_grid")
    monkeypatch.setattr(subprocess, "Popen", noting)
    monkeypatch.setattr(sys, "executable", python)
    monkeypatch.setattr(warming, "usable_cores", lambda: 2)
    assert not warming.is_warm()
    warm_up()
    assert [each.returncode for each in started] == [0] * (python != "/no/such/python")
