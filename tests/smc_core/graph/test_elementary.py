"""The further functions against NumPy and SciPy: values, derivatives and bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from smc_core.config import model_of, resolve
from smc_core.graph.derivatives import gradient
from smc_core.graph.elementary import ELEMENTARY
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate
from smc_core.methods.analysis.intervals import _interval

TWINS = {
    "atan": np.arctan, "asin": np.arcsin, "acos": np.arccos, "sinh": np.sinh, "cosh": np.cosh,
    "log10": np.log10, "log2": np.log2, "sign": np.sign, "round": np.round, "ceil": np.ceil,
    "clip": lambda x: np.clip(x, -0.5, 2), "pow": lambda x: np.power(x, 2.5), "erf": special.erf,
    "lgamma": special.gammaln, "sinc": np.sinc, "normal_cdf": special.ndtr,
}  # fmt: skip
MORE = {"clip": (-0.5, 2), "pow": (2.5,)}
SIZES = np.r_[10.0 ** np.arange(-300, 301, 10), 0:4:0.25, 0.49999999999999994, 2.0**52 - 1.5, 710]
X = np.r_[SIZES, -SIZES, np.random.default_rng(0).normal(0, 12, 200), np.inf, -np.inf, np.nan]
every_function = pytest.mark.parametrize("name", ELEMENTARY)


def built(name, x):
    return ELEMENTARY[name][0](x, *map(constant, MORE.get(name, ())))


@every_function
def test_values_on_columns_and_on_constants(name):
    with np.errstate(all="ignore"):
        expected = TWINS[name](X)
    folded = [built(name, constant(x)).value for x in X]
    for found in (evaluate([built(name, symbol("x"))], {"x": X})[0], folded):
        assert_allclose(found, expected, rtol=1e-13, atol=1e-300)


def test_logarithms_of_whole_powers_are_exact():
    k = np.arange(-15.0, 23)
    tens = [float(f"1e{power:.0f}") for power in k]
    assert_array_equal(evaluate([built("log10", symbol("x"))], {"x": tens})[0], k)
    assert_array_equal(evaluate([built("log2", symbol("x"))], {"x": 2**k})[0], k)


@every_function
def test_first_and_second_derivatives_match_differences(name):
    x, h = np.array([-0.8, -0.3, 0.011, 0.03, 0.4, 0.9]), 2e-5
    x = np.abs(x) if name in ("log10", "log2", "pow") else x
    (first,) = gradient(built(name, symbol("x")), ["x"])
    found = evaluate([first, *gradient(first, ["x"])], {"x": x})
    before, at, after = (TWINS[name](x + step) for step in (-h, 0, h))
    assert_allclose(found[0], (after - before) / (2 * h), rtol=1e-5, atol=1e-9)
    assert_allclose(found[1], (after - 2 * at + before) / h**2, rtol=1e-4, atol=1e-5)


def test_sinc_has_a_slope_of_zero_at_zero():
    assert evaluate(gradient(built("sinc", symbol("x")), ["x"]), {"x": [0.0]})[0] == 0


@every_function
def test_bounds_are_finite_and_hold_every_value(name):
    source = "param x ~ uniform(0.1, 0.9)\nobserve y ~ normal(x, 1)"
    low, high = _interval(built(name, symbol("x")), model_of(resolve({"source": source})))
    values = TWINS[name](np.linspace(0.1, 0.9, 101))
    assert -4 <= low <= values.min() + 1e-15 and values.max() - 1e-15 <= high
    assert high < 3 or name == "pow"
