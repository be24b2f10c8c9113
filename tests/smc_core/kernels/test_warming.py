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
from tests.support.server import ROOT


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


def test_kernels_load_from_disk_without_the_rest_of_numba_which_can_still_compile():
    warm_up()
    script = """
import sys, numba, numpy as np
from smc_core import Filter
from smc_core.engine import warm_up
warm_up()
print(Filter(model="local_level", seed=1).update(1).seq, "numba.np.linalg" in sys.modules)
print(numba.njit(lambda x: x.min())(np.array([3, 2])))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.split() == ["1", "False", "2"], done.stderr
