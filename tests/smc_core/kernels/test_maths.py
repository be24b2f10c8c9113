"""The interpreter's functions against NumPy and SciPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smc_core.graph.nodes import FOLDS, make, symbol
from smc_core.graph.program import Function, evaluate
from tests.support.operations import ARITY

EDGES = [
    0.0, 5e-324, 1e-310, 2.0**-1022, 1e-300, 1e-17, 0.5, 1 - 2.0**-53, 1.0, 1 + 2.0**-52, 2.0,
    37.0, 39.0, 708.5, 709.78, 709.79, 745.0, 745.2, 1e17, 1e300, np.finfo(float).max, np.inf,
]  # fmt: skip
SPECIAL_VALUES = np.array([*EDGES, *np.negative(EDGES), np.nan])
RANDOM = np.random.default_rng(0)
SPREAD = np.concatenate(
    [
        RANDOM.normal(size=20_000),
        RANDOM.uniform(-750, 750, 20_000),
        np.exp(RANDOM.uniform(-744, 709, 20_000)),
        1 + RANDOM.normal(size=5000) * 10.0 ** RANDOM.uniform(-16, 0, 5000),
        RANDOM.normal(size=5000) * 10.0 ** RANDOM.uniform(-20, 0, 5000),
    ]
)


def both(op, *columns):
    names = "abcd"[: len(columns)]
    node = make(op, tuple(map(symbol, names)))
    with np.errstate(all="ignore"):
        reference = FOLDS[op] if isinstance(FOLDS[op], np.ufunc) else np.vectorize(FOLDS[op])
        expected = reference(*columns).astype(float)
    return evaluate([node], dict(zip(names, columns, strict=True)))[0], expected


@pytest.mark.parametrize("op", ["exp", "log", "log1p", "logistic"])
def test_vector_functions_are_within_four_units_in_the_last_place(op):
    x = np.concatenate([SPREAD, SPECIAL_VALUES])
    if op == "logistic":
        x = x[~(x < -708)]  # SciPy's overflows there, and gives 0 for a subnormal number.
    found, expected = both(op, x)
    finite = np.isfinite(expected)
    assert_array_equal(found[~finite], expected[~finite])
    found, expected = found[finite], expected[finite]
    assert (abs(found - expected) <= 4 * np.spacing(abs(expected))).all()


def test_the_normal_distribution_function_is_accurate_in_its_tail():
    x = np.concatenate([np.linspace(-37.5, 9, 50_001), SPECIAL_VALUES])
    found, expected = both("ndtr", x)
    # Rounding x squared costs both sides up to 700 units in the last place.
    assert_allclose(found, expected, rtol=5e-13, atol=1e-320)
    assert_allclose(found[abs(x) < 3], expected[abs(x) < 3], rtol=2e-14)


@pytest.mark.parametrize("op", FOLDS)
def test_every_operation_agrees_with_its_constant_folding(op):
    """On every combination of awkward values, as columns and as shared numbers."""
    arity = ARITY[op]
    values = SPECIAL_VALUES if arity == 1 else [-np.inf, -2.5, -1, 0, 0.3, 1, 3, np.inf, np.nan]
    columns = np.array(list(itertools.product(values, repeat=arity))).T
    found, expected = both(op, *columns)
    assert_allclose(found, expected, rtol=5e-13, atol=1e-307)

    names = "abcd"[:arity]
    for shared in (names, names[0], names[-1]):
        varying = [name for name in names if name not in shared]
        function = Function([make(op, tuple(map(symbol, names)))], varying, shared)
        for row, answer in zip(columns.T[::3], expected[::3], strict=True):
            found = function(dict(zip(names, row, strict=True)), 19)[0]
            assert_allclose(found, np.full(19, answer), rtol=5e-13, atol=1e-307)
