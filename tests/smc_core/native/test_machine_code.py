"""Machine code gives the interpreter's digits. test_program.py holds both to NumPy's."""

import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from smc_core import Filter
from smc_core.graph import collective, program
from smc_core.graph import functions as f
from smc_core.graph.nodes import ONE, symbol
from smc_core.graph.program import Function
from smc_core.kernels.opcodes import WIDTH, Op
from smc_core.native.formulas import FORMULAS
from smc_core.native.machine_code import MachineCode, wait_for_the_compiler

A, B, C = map(symbol, "abc")
EDGES = [0.0, -0.0, 1.0, -0.3, 1 / 3, 5e-324, 1e308, -1e308, math.inf, -math.inf, math.nan]
TRIPLES = np.array(list(itertools.product(EDGES, repeat=3)))
ARITHMETIC = [
    *(A + B, A - B, A * B, A / B, A * C + B, A - B * C, f.in_any_order(A + 2 * f.square(C) + B)),
    *(A < B, A <= B, f.equal(A, B), f.minimum(A, B), f.maximum(A, B), f.where(A, B, C)),
    *(f.where(A < C, B, C), f.where(f.guard(ONE, A) > 0, A, B), f.guard(A, B), f.nonnegative(A)),
    *(A, abs(A), f.sqrt(A), f.floor(A)),
]


def bits(numbers):
    """Zeros keep their sign, which a division would show. A NaN's means nothing."""
    return np.where(np.isnan(numbers), np.nan, numbers).view(np.int64)


def both_ways(nodes, width=None, **names):
    interpreted, compiled = Function(nodes, **names), Function(nodes, **names)
    compiled._program.use(MachineCode(compiled._program.sections, width))
    return interpreted, compiled


@pytest.mark.parametrize("width", [8, 16])
def test_arithmetic_on_columns_at_the_edges_of_the_doubles(width):
    interpreted, compiled = both_ways(ARITHMETIC, width, columns="abc")
    assert {op for words in compiled._program.sections for op in words[::WIDTH]} >= set(FORMULAS)
    values = dict(zip("abc", TRIPLES.T, strict=True))
    assert_array_equal(*(bits(each(values, len(TRIPLES))) for each in (interpreted, compiled)))


def test_arithmetic_on_shared_numbers_at_the_edges_of_the_doubles():
    pair = both_ways(ARITHMETIC, shared="abc")
    for triple in TRIPLES:
        values = dict(zip("abc", triple, strict=True))
        assert_array_equal(*(bits(each(values, 2)) for each in pair), str(triple))


@pytest.mark.parametrize("width", [8, 16])
def test_sums_keep_their_order_and_pass_over_nan(width):
    mean = collective.mean(A, B * C)
    sums = [mean, collective.variance(A, B * C, mean), collective.mean(A, f.exp(B) + C)]
    sums += [collective.dot(A, C), collective.dot(A), collective.largest(B), collective.COUNT]
    pair = both_ways(sums, width, columns="ab", shared="c")
    for size, spoilt in itertools.product([2, 7, 8, 9, 16, 17, 511, 512, 513, 2049], [0, 0.1, 1]):
        random = np.random.default_rng(size)
        b = np.where(random.random(size) < spoilt, math.nan, random.normal(size=size) - 9)
        values = {"a": random.exponential(size=size), "b": b, "c": 0.7}
        assert_array_equal(*(bits(each(values, size)) for each in pair), f"{size} {spoilt}")


# The comment in each text gives it programs of its own, which no other test has warmed.
VOLATILITY = "init h ~ normal(0, 1); state h ~ normal(0.9 * prev(h), 0.3)\n"
VOLATILITY += "observe y ~ normal(0, exp(h / 2))"
LEVEL = "param r ~ inv_gamma(2, 1); init x ~ normal(0, 1); state x ~ normal(prev(x), 0.3)\n"
LEVEL += "observe y ~ normal(x, sqrt(r))"
CASES = {
    "on threads": {"source": VOLATILITY, "particles": 30_001},
    "invalid particles": {"source": VOLATILITY.replace("exp(h / 2)", "sqrt(h + 1)")},
    "quantiles": {"source": LEVEL, "learning": "storvik", "quantiles": [0.1], "particles": 700},
    "kalman": {"source": LEVEL, "learning": "liu_west", "particles": 100},
}


@pytest.mark.parametrize("case", CASES)
def test_a_filter_that_has_run_for_long_goes_on_as_machine_code_with_the_same_digits(
    case, monkeypatch
):
    readings = [None if n % 7 == 5 else math.sin(n) for n in range(16)]
    answers, compiled = [], []
    for hot_after in (0, 2000):
        monkeypatch.setattr(program, "HOT_AFTER", hot_after)
        config = CASES[case] | {"source": f"{CASES[case]['source']}\n# {case} {hot_after}"}
        stream, estimates = Filter(**config, seed=1), []
        for reading in readings:
            estimates.append(stream.update(reading).to_dict())
            wait_for_the_compiler()
        answers.append(estimates)
        programs = stream._estimator.programs._programs.values()
        compiled.append(sum(each.machine_code is not None for each in programs))
    assert answers[0] == answers[1]
    assert compiled[0] == 0 < compiled[1]


def test_a_routine_finds_the_shared_numbers_that_machine_code_left_for_it():
    source = """
    param r ~ inv_gamma(2, 1); input u
    init x[16] ~ normal(0, 1)
    state x ~ normal([[0.9 / (1 + i + j) for j in range(16)] for i in range(16)] @ prev(x) / 4
                     + u * dt, sqrt(dt) / 2)
    observe y ~ normal(u + sum(x), sqrt(r))"""
    readings = [{"t": n * n, "y": math.sin(n), "u": n / 9} for n in range(6)]
    config = {"source": source, "learning": "direct", "particles": 20, "seed": 1}
    expected = Filter(**config).update_many(readings).estimates[-1].to_dict()
    stream = Filter(**config)
    programs = stream._estimator.programs._programs.values()
    steps = [p for p in programs if any(Op.ROUTINE in words[::WIDTH] for words in p.sections)]
    assert steps
    for each in steps:
        each.use(MachineCode(each.sections))
    assert stream.update_many(readings).estimates[-1].to_dict() == expected


def test_a_process_can_fork_and_exit_while_it_compiles():
    script = f"""if True:
        import os, threading
        from smc_core import Filter
        from smc_core.graph import program
        program.HOT_AFTER = 1
        def loglik(source):
            return Filter(source=source, particles=50, seed=1).run([0.1] * 9)["loglik"][-1]
        loglik({VOLATILITY!r})
        if os.fork() == 0:
            loglik({VOLATILITY.replace("exp(h / 2)", "exp(h) + 1")!r})
            for thread in set(threading.enumerate()) - {{threading.main_thread()}}:
                thread.join()
            os._exit(7)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
        loglik({VOLATILITY.replace("exp(h / 2)", "exp(h) + h * h")!r})
    """
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "7\n", "")


@pytest.mark.parametrize("model", ["sensor", "counter", "position"])
def test_a_lone_particle_runs_its_shared_numbers_as_machine_code(model, monkeypatch):
    random, answers, compiled = np.random.default_rng(0), [], []
    times = np.cumsum(random.choice([300, 600, 7000], 400))
    values = np.where(random.random(400) < 0.1, np.nan, np.cumsum(random.standard_t(2, 400) ** 2))
    for hot_after in (0, 1000):
        monkeypatch.setattr(program, "HOT_AFTER", hot_after)
        source = f"{Filter(model=model).config['source']}\n# {hot_after}"
        stream = Filter(source=source, seed=1)
        for part in (slice(50), slice(50, None)):
            series = {"t": times[part]} | dict.fromkeys(stream.channels, values[part] / 1e4)
            columns = stream.run(series)
            wait_for_the_compiler()
        answers.append([bits(each) for each in columns.values() if each.dtype == float])
        estimator = getattr(stream._estimator, "_inner", stream._estimator)
        compiled.append(sum(bool(p.machine_code) for p in estimator.programs._programs.values()))
    assert_array_equal(*answers)
    assert compiled[0] == 0 < compiled[1]


def test_machine_code_recalls_a_cell_and_zero_outside_the_array():
    source = """
    input put; input get
    memory before[2] = 0; update before[put] = 7
    memory cells[3] = 0; update cells[put] = y
    observe y ~ normal(cells[get], 1)"""
    stream = Filter(source=source)
    stream.update({"y": 10, "put": 0, "get": 0})
    stream.update({"y": 11, "put": 1, "get": 0})
    for each in stream._estimator.programs._programs.values():
        each.use(MachineCode(each.sections))
    places = [2, 0, 1.9, 2.5, 3, -0.5, -1, 1e15]
    estimates = [stream.update({"y": 12, "put": 2, "get": at}) for at in places]
    assert [each.observed["y"].predicted for each in estimates] == [0, 10, 11, 12, 0, 0, 0, 0]
