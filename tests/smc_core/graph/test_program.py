"""The compiler and the operations across particles, against NumPy."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from smc_core.graph import collective
from smc_core.graph.functions import floor, in_any_order, maximum, minimum, where
from smc_core.graph.nodes import ZERO, apply, constant, symbol
from smc_core.graph.program import Function, evaluate
from smc_core.native.machine_code import MachineCode

# Whole numbers below a prime, on which every operation is exact however it is fused or ordered.
PRIME = 1009


def gather(x, index):
    return collective.gather(x, index % collective.COUNT)


def everywhere(x, value):
    return np.full(x.size, value)


def running_total(x, labels):
    runs = np.split(x, np.flatnonzero(np.diff(labels)) + 1)
    return np.concatenate([np.cumsum(run) for run in runs])


OPERATIONS = [
    (lambda a, b, c: a + b, lambda a, b, c: a + b),
    (lambda a, b, c: a - b, lambda a, b, c: a - b),
    (lambda a, b, c: a * b + c, lambda a, b, c: a * b + c),
    (lambda a, b, c: c - a * b, lambda a, b, c: c - a * b),
    (lambda a, b, c: a * b - a * b * c, lambda a, b, c: a * b - a * b * c),
    (lambda a, b, c: -a + b**2, lambda a, b, c: -a + b**2),
    (lambda a, b, c: abs(a - b), lambda a, b, c: abs(a - b)),
    (lambda a, b, c: floor(a / (b + 1)), lambda a, b, c: np.floor(a / (b + 1))),
    (lambda a, b, c: maximum(a, minimum(b, c)), lambda a, b, c: np.maximum(a, np.minimum(b, c))),
    (lambda a, b, c: where(a < b, c, a), lambda a, b, c: np.where(a < b, c, a)),
    (lambda a, b, c: (a >= b) + c, lambda a, b, c: (a >= b) + c),
    (lambda a, b, c: collective.dot(a, b), lambda a, b, c: everywhere(a, a @ b)),
    (lambda a, b, c: collective.largest(a), lambda a, b, c: everywhere(a, a.max())),
    (
        lambda a, b, c: collective.running_total(a, b < c),
        lambda a, b, c: running_total(a, 1 * (b < c)),
    ),
    (lambda a, b, c: gather(a, b), lambda a, b, c: a[b.astype(int) % a.size]),
    (
        lambda a, b, c: gather(a, collective.INDEX + b),
        lambda a, b, c: a[(np.arange(a.size) + b.astype(int)) % a.size],
    ),
]
earlier = st.integers(1, 12)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(
    steps=st.lists(st.tuples(st.sampled_from(OPERATIONS), earlier, earlier, earlier), max_size=40),
    wanted=st.lists(st.integers(1, 50), max_size=5),
    size=st.sampled_from([1, 5, 16, 255, 256, 257, 700]),
    seed=st.integers(0, 99),
)
def test_random_graphs(steps, wanted, size, seed):
    random = np.random.default_rng(seed)
    values = {name: random.integers(PRIME, size=size).astype(float) for name in "xy"}
    values |= {name: float(random.integers(PRIME)) for name in "st"}
    pool = [(constant(value), np.full(size, float(value))) for value in (0, 1, 7)]
    pool += [(symbol(name), np.broadcast_to(values[name], size)) for name in "sxty"]
    for (build, compute), *backs in steps:
        nodes, arrays = zip(*(pool[-back % len(pool)] for back in backs), strict=True)
        node = build(*nodes)
        pool.append((node - PRIME * floor(node / PRIME), compute(*arrays) % PRIME))
    nodes, arrays = zip(*(pool[-back % len(pool)] for back in [1, *wanted]), strict=True)
    function = Function(nodes, "xy", "st")
    assert_array_equal(function(values, size), arrays)
    if seed % 8 == 0 and size > 1:
        function._program.use(MachineCode(function._program.sections))
        assert_array_equal(function(values, size), arrays)


W, X, SD = map(symbol, ["w", "x", "sd"])
sizes = pytest.mark.parametrize("size", [1, 17, 31, 256, 3001])


def cloud(size, offset=0.0):
    random = np.random.default_rng(size)
    return {
        "w": random.exponential(size=size),
        "x": offset + random.normal(size=size),
        "sd": random.uniform(0.1, 1, size),
    }


@sizes
def test_moments_keep_their_digits_at_a_large_offset(size):
    columns = cloud(size, offset=1e9)
    mean = collective.mean(W, X)
    found_mean, found = evaluate([mean, collective.variance(W, X, mean)], columns)
    x, w = columns["x"] - 1e9, columns["w"]
    assert found_mean[0] - 1e9 == pytest.approx(np.average(x, weights=w), abs=1e-6)
    assert found[0] == pytest.approx(np.average((x - w @ x / w.sum()) ** 2, weights=w), abs=1e-11)


def test_particles_without_a_value_or_a_weight_are_left_out():
    columns = {"w": [1, 5, 0, 3], "x": [2, math.nan, math.inf, 6]}
    mean = collective.mean(W, X)
    nodes = [mean, collective.variance(W, X, mean), collective.quantile(W, X, ZERO, 0.5)]
    assert [found[0] for found in evaluate(nodes, columns)] == [5, 3, 6]
    assert evaluate([collective.largest(X)], {"x": [math.nan, -3, math.nan]})[0][0] == -3


def test_gathering_a_particle_that_does_not_exist_gives_nan():
    (found,) = evaluate([collective.gather(X, W)], {"x": [5, 6, 7, 8], "w": [-1, 3, 4, math.nan]})
    assert_array_equal(found, [math.nan, 8, math.nan, math.nan])


@sizes
@pytest.mark.parametrize("level", [1e-6, 0.05, 0.5, 0.95, 0.9999])
def test_quantiles(size, level):
    columns = cloud(size)
    columns["x"] = columns["x"].round(1)
    w, x, sd = columns.values()
    nodes = [collective.quantile(W, X, spread, level) for spread in (ZERO, SD)]
    points, smooth = evaluate(nodes, columns)
    assert points[0] == np.quantile(x, level, weights=w, method="inverted_cdf")
    root = optimize.brentq(lambda q: w @ stats.norm.cdf(q, x, sd) / w.sum() - level, -20, 20)
    assert_allclose(smooth[0], root, atol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.floats() | st.sampled_from([0.0, 1.0, -1.5]), min_size=4, max_size=4))
def test_shared_numbers_give_the_same_bits_as_columns(numbers):
    values = dict(zip("abcd", numbers, strict=True))
    # One particle is computed on single numbers, and two on vectors.
    results = [function(values, size) for size in (2, 1) for function in _shared_and_by_column()]
    shared, *others = (np.where(np.isnan(each), np.nan, each)[:, :1] for each in results)
    assert all(each.tobytes() == shared.tobytes() for each in others)
    a, b, c, d = numbers
    assert_array_equal(shared[:2, 0], [c if a < b else d, a if np.isfinite(a) else b])


@cache
def _shared_and_by_column():
    a, b, c, d = map(symbol, "abcd")
    outputs = [apply("where", a < b, c, d), apply("where", apply("guard", 1, a) > 0, a, b)]
    outputs += [in_any_order(b * (a * a) + c), collective.scaled_weight(a, b), apply("guard", a, b)]
    outputs += [a * c + d, d - b * c, apply("where", a, b, c)]
    outputs += [apply(op, a) for op in ("abs", "sqrt", "floor", "exp", "log", "nonnegative")]
    pairs = ("add", "sub", "mul", "div", "less", "less_equal", "equal", "min", "max")
    outputs += [apply(op, a, b) for op in pairs]
    return Function(outputs, shared="abcd"), Function(outputs, columns="abcd")


@pytest.mark.parametrize("x", [1.5, -0.0, 1e-200, math.inf, math.nan])
@pytest.mark.parametrize("w", [0.3, 0.0])
def test_sums_over_a_lone_particle(w, x):
    sums = [collective.dot(symbol("w"), symbol("x")), collective.largest(symbol("x"))]
    sums += [
        f(symbol("w"), symbol("x"), constant(1)) for f in (collective.mean, collective.variance)
    ]
    found = evaluate([*sums, collective.dot(symbol("w")), collective.COUNT], {"w": [w], "x": [x]})
    with np.errstate(all="ignore"):
        moments = np.array([w * (x - 1), w * (x - 1) * (x - 1)]) / w
    assert_array_equal(np.ravel(found), [w * x, x if x == x else -math.inf, *moments, w, 1])
