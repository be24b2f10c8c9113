"""Arguments at which the textbook formulas fail, against 400-digit arithmetic."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

from smc_core.distributions import FAMILIES, Distribution, draw, log_density, moments, tails
from smc_core.graph.functions import exp, logistic
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate
from tests.support.laws import run

mp = mpmath.mp.clone()
mp.dps = 400
lg, ln = mp.loggamma, mp.log

TEXTBOOK = {
    "poisson": lambda k, rate: k * ln(rate) - rate - lg(k + 1),
    "binomial": lambda k, n, p: (
        lg(n + 1) - lg(k + 1) - lg(n - k + 1) + k * ln(p) + (n - k) * ln(1 - p)
    ),
    "neg_binomial": lambda k, m, r: (
        lg(k + r) - lg(r) - lg(k + 1) + r * ln(r / (r + m)) + k * ln(m / (r + m))
    ),
    "gamma": lambda x, a, b: a * ln(b) + (a - 1) * ln(x) - b * x - lg(a),
    "inv_gamma": lambda x, a, b: a * ln(b) - (a + 1) * ln(x) - b / x - lg(a),
    "beta": lambda x, a, b: (a - 1) * ln(x) + (b - 1) * ln(1 - x) + lg(a + b) - lg(a) - lg(b),
    "student_t": lambda x, df, loc, s: (
        lg((df + 1) / 2)
        - lg(df / 2)
        - ln(df * mp.pi * s**2) / 2
        - (df + 1) / 2 * ln(1 + ((x - loc) / s) ** 2 / df)
    ),
    "normal": lambda x, m, s: -(((x - m) / s) ** 2) / 2 - ln(2 * mp.pi * s**2) / 2,
    "von_mises": lambda x, m, k: k * mp.cos(x - m) - ln(2 * mp.pi * mp.besseli(0, k)),
}


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    ("case", "x"),
    [
        (("poisson", 1e12), 1e12 + 3e6), (("poisson", 1e-300), 2), (("poisson", 1e300), 0),
        (("poisson", 3), 1e15), (("poisson", 24.5), 24), (("poisson", 24.5), 25),
        (("binomial", 1e12, 0.25), 2.5e11 + 1e6), (("binomial", 1e15, 1e-15), 2),
        (("binomial", 1e15, 1e-18), 0), (("binomial", 1e12, 1 - 1e-12), 1e12 - 3),
        (("binomial", 10, 1e-300), 10),
        (("neg_binomial", 5, 1e18), 7), (("neg_binomial", 5, 1e200), 0),
        (("neg_binomial", 1e12, 1e11), 1e12 + 5e6), (("neg_binomial", 3, 1e-12), 4),
        (("neg_binomial", 1e-200, 2), 3), (("neg_binomial", 1e15, 0.5), 0),
        (("gamma", 1e12, 1), 1e12 - 2e6), (("gamma", 1e-200, 1), 0.5),
        (("gamma", 3, 1e-200), 1e-200),
        (("inv_gamma", 2.0**36, 2.0**36), 1), (("inv_gamma", 1e-3, 1e-3), 1e300),
        (("beta", 1e12, 3e12), 0.25 + 2.0**-22), (("beta", 1e-200, 1e-100), 0.3),
        (("beta", 2, 1e15), 1e-15), (("beta", 0.5, 0.5), 1e-300),
        (("student_t", 1e6, 0, 1), 2), (("student_t", 1e18, 0, 1), 5),
        (("student_t", 1e300, 1, 2), 3),
        (("student_t", 1e-8, 0, 1), 3), (("student_t", 3, 0, 1), 1e100),
        (("normal", 1e15, 1), 1e15 + 2), (("normal", 0, 1e-200), 3e-200),
        (("normal", 0, 1e200), 1e200),
        (("von_mises", 0, 1e14), 2e-7), (("von_mises", 1, 2), 1000),
    ],
    ids=str,
)  # fmt: skip
def test_log_density_keeps_its_digits(case, x, varying):
    expected = float(TEXTBOOK[case[0]](*map(mp.mpf, (x, *case[1:]))))
    found = run(log_density, case, x, varying=varying)[0]
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize(
    ("case", "x", "side", "expected"),
    [
        (("normal", 0, 1), 30, 1, lambda: mp.ncdf(-30)),
        (("normal", 0, 1), -37, 0, lambda: mp.ncdf(-37)),
        (("student_t", 1, 0, 1), 1e100, 1, lambda: mp.atan(mp.mpf(1e-100)) / mp.pi),
        (("laplace", 0, 1), 600, 1, lambda: mp.exp(-600) / 2),
        (("lognormal", 0, 1), 1e-10, 0, lambda: mp.ncdf(ln(1e-10))),
        (("half_normal", 1), 1e-200, 0, lambda: mp.erf(1e-200 / mp.sqrt(2))),
        (("half_normal", 1), 0.0099, 0, lambda: mp.erf(0.0099 / mp.sqrt(2))),
        (("exponential", 2), 1e-200, 0, lambda: 2e-200),
        (("gamma", 2, 1), 500, 1, lambda: 501 * mp.exp(-500)),
        (("inv_gamma", 1, 1), 1e200, 1, lambda: 1e-200),
        (("beta", 3, 1), 1e-50, 0, lambda: 1e-150),
        (("beta", 1, 1e15), 1e-13, 1, lambda: (1 - mp.mpf(1e-13)) ** 1e15),
        (("poisson", 600), 0, 0, lambda: mp.exp(-600)),
        (("poisson", 1e-50), 2, 1, lambda: 5e-101),
        (("binomial", 500, 0.5), 500, 1, lambda: 2.0**-500),
        (("binomial", 500, 0.5), 1, 0, lambda: 501 * 2.0**-500),
        (("neg_binomial", 1, 1), 400, 1, lambda: 2.0**-400),
        (("neg_binomial", 50, 1e18), 1, 0, lambda: 51 * mp.exp(-50)),
    ],
)
def test_tiny_tails_keep_their_digits(case, x, side, expected):
    found = run(tails, case, x)
    assert found[side][0] == pytest.approx(float(expected()), rel=1e-11, abs=0)
    assert found[1 - side][0] > 0.99


@pytest.mark.parametrize(
    ("name", "args", "x", "s", "expected"),
    [
        ("bernoulli", lambda s: [logistic(s)], 0, 800, -800),
        ("bernoulli", lambda s: [logistic(s)], 1, 800, 0),
        ("bernoulli", lambda s: [logistic(s)], 1, -800, -800),
        ("bernoulli", lambda s: [1 - exp(s)], 0, -800, -800),
        ("binomial", lambda s: [constant(5), logistic(s)], 3, 800, math.log(10) - 1600),
        ("binomial", lambda s: [constant(5), 1 - exp(s)], 4, -800, math.log(5) - 800),
        ("poisson", lambda s: [exp(s)], 1, -800, -800),
        ("poisson", lambda s: [2 * exp(s)], 1, -800, math.log(2) - 800),
    ],
)
def test_a_link_function_is_undone_before_it_saturates(name, args, x, s, expected):
    node = log_density(Distribution(name, tuple(args(symbol("s")))), symbol("x"))
    (found,) = evaluate([node], {"x": np.array([float(x)]), "s": np.array([float(s)])})
    assert found[0] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    ("case", "at"),
    [
        (("poisson", 0), 0), (("neg_binomial", 0, 2), 0), (("binomial", 0, 0.3), 0),
        (("binomial", 7, 0), 0), (("binomial", 7, 1), 7), (("binomial", 0, 1), 0),
        (("bernoulli", 0), 0), (("bernoulli", 1), 1), (("categorical", 0, 2, 0), 1),
    ],
    ids=str,
)  # fmt: skip
def test_point_masses(case, at, varying):
    assert (run(lambda dist, x: draw(dist, "d"), case, varying=varying, size=500) == at).all()
    x = [at - 1, at, at + 1]
    assert run(log_density, case, x, varying=varying).tolist() == [-math.inf, 0, -math.inf]
    below, above = run(tails, case, x, varying=varying)
    assert (below.tolist(), above.tolist()) == ([0, 1, 1], [1, 1, 0])


@pytest.mark.parametrize(
    "case",
    [("normal", 2, 0), ("student_t", 3, 2, 0), ("laplace", 2, 0), ("uniform", 2, 2)],
    ids=str,
)
def test_no_spread_draws_the_centre(case):
    assert (run(lambda dist, x: draw(dist, "d"), case, size=100) == 2).all()


@pytest.mark.parametrize(
    ("case", "x", "expected"),
    [
        (("gamma", 1, 3), 0, math.log(3)), (("gamma", 2, 3), 0, -math.inf),
        (("gamma", 0.5, 3), 0, -math.inf), (("exponential", 3), 0, math.log(3)),
        (("beta", 1, 4), 0, math.log(4)), (("beta", 4, 1), 1, math.log(4)),
        (("beta", 0.5, 0.5), 1, -math.inf), (("uniform", 0, 2), 2, -math.log(2)),
        (("lognormal", 0, 1), 0, -math.inf), (("inv_gamma", 2, 2), 0, -math.inf),
    ],
    ids=str,
)  # fmt: skip
def test_the_ends_of_a_support(case, x, expected):
    for varying in (False, True):
        assert run(log_density, case, x, varying=varying)[0] == pytest.approx(expected)


@pytest.mark.parametrize("shape", [1e-3, 1e-8, 1e-300])
def test_tiny_shapes_draw_inside_the_support(shape):
    def sample(*case):
        found = run(lambda dist, x: draw(dist, "d"), case, size=40_000)
        assert np.isfinite(found).all()
        return found

    def near(share, chance):
        return abs(share - chance) <= 4.5 * math.sqrt(chance * (1 - chance) / 40_000) + 1 / 40_000

    gamma = sample("gamma", shape, 1)
    assert gamma.min() > 0
    assert near((gamma > 1e-100).mean(), special.gammaincc(shape, 1e-100))
    assert near((sample("inv_gamma", shape, 1) < 1e100).mean(), special.gammaincc(shape, 1e-100))
    beta = sample("beta", shape, 3 * shape)
    assert beta.min() > 0 and beta.max() < 1
    assert near((beta > 0.5).mean(), 0.25)
    assert near((sample("student_t", shape, 0, 1) > 0).mean(), 0.5)
    assert near((sample("neg_binomial", 2, shape) == 0).mean(), (shape / (shape + 2)) ** shape)


VALID = {
    "normal": (1, 2), "student_t": (3, 1, 2), "laplace": (1, 2), "von_mises": (1, 2),
    "uniform": (0, 2), "beta": (2, 3), "lognormal": (1, 2), "half_normal": (2,), "gamma": (2, 3),
    "inv_gamma": (3, 2), "exponential": (2,), "bernoulli": (0.5,), "binomial": (4, 0.5),
    "poisson": (2,), "neg_binomial": (2, 3), "categorical": (2, 3), "cauchy": (1, 2),
    "weibull": (2, 3), "beta_binomial": (4, 2, 3),
}  # fmt: skip
ALSO_INVALID = {"p": [1.5], "n": [2.5], "df": [0], "shape": [0], "a": [0], "size": [0]}


def invalid_cases():
    for name, args in VALID.items():
        for index, argument in enumerate(FAMILIES[name].arguments or ("weight", "weight")):
            location = argument in ("mean", "loc", "mu", "low") and name != "neg_binomial"
            bad = [math.nan, math.inf, -math.inf if location else -0.5]
            bad += ALSO_INVALID.get(argument, [])
            yield from ((name, *args[:index], value, *args[index + 1 :]) for value in bad)


@pytest.mark.parametrize("case", list(invalid_cases()), ids=str)
def test_an_invalid_argument_never_gives_a_weight(case):
    assert not (run(log_density, case, [0, 0.5, 1, 2, 4]) > -math.inf).any()
    assert not np.isfinite(run(lambda dist, x: draw(dist, "d"), case, size=64)).any()
    if not math.isinf(sum(case[1:])):
        assert not np.isfinite(run(lambda dist, x: moments(dist), case)).all()
