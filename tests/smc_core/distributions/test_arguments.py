"""What constant arguments decide: errors, and supports."""

import math

import pytest

from smc_core.distributions import Distribution, constant_problem, support
from smc_core.graph.nodes import constant, symbol
from tests.support.laws import law


@pytest.mark.parametrize(
    ("dist", "index", "message"),
    [
        (law("normal", 0, 0), 1, "normal's sd must be positive, not 0"),
        (law("normal", math.inf, 1), 0, "normal's mean must be a finite number, not inf"),
        (law("student_t", -1, 0, 1), 0, "student_t's df must be positive, not -1"),
        (law("uniform", 2, 2), 1, "uniform's high must be above its low, 2, not 2"),
        (law("uniform", -1e308, 1e308), 1, "uniform's width, high - low, overflows"),
        (law("bernoulli", 1.5), 0, "bernoulli's p must be from 0 to 1, not 1.5"),
        (law("binomial", 2.5, 1), 0, "binomial's n must be a whole number of at least 0, not 2.5"),
        (law("poisson", -2), 0, "poisson's rate must be at least 0, not -2"),
        (law("categorical", 1, -1), 1, "categorical's probabilities must be at least 0, not -1"),
        (law("categorical", 0, 0), 0, "categorical's probabilities must not all be 0"),
        (law("categorical", 1e308, 1e308), 0, "the sum of categorical's probabilities overflows"),
        (law("mixture", -1, law("poisson", 1)), 0, "mixture's weights must be at least 0, not -1"),
        (
            law("mixture", 1, law("poisson", 1), 1, law("gamma", 1, 0)),
            1,
            "gamma's rate must be positive, not 0",
        ),
    ],
)
def test_an_invalid_constant_is_named(dist, index, message):
    assert constant_problem(dist) == (index, message)


def test_point_masses_and_unknown_arguments_are_no_problem():
    for dist in [
        law("poisson", 0),
        law("binomial", 0, 1),
        law("von_mises", 0, 0),
        Distribution("uniform", (constant(3), symbol("high"))),
        Distribution("categorical", (constant(0), symbol("p"))),
    ]:
        assert constant_problem(dist) is None


@pytest.mark.parametrize(
    ("dist", "phrase", "inside", "outside"),
    [
        (law("von_mises", 0, 1), "a finite number", [-400, 1e300], [math.inf, math.nan]),
        (law("gamma", 2, 1), "a number above 0", [1e-300], [0]),
        (law("gamma", 1, 1), "a number of at least 0", [0], [-1e-300]),
        (law("beta", 1, 2), "a number of at least 0 and below 1", [0, 0.5], [1]),
        (law("uniform", -1, 2.5), "a number from -1 to 2.5", [-1, 2.5], [2.6]),
        (Distribution("uniform", (symbol("a"), constant(2))), "a number of at most 2", [-9], [3]),
        (law("bernoulli", 0.5), "0 or 1", [0, 1], [0.5, 2]),
        (law("binomial", 10, 0.5), "a whole number from 0 to 10", [0, 10], [11, 2.5]),
        (law("poisson", 1), "a whole number of at least 0", [0, 1e300], [-1, 2.5, math.inf]),
        (law("categorical", 1, 1, 1), "a whole number from 0 to 2", [2], [3]),
        (
            law("mixture", 1, law("bernoulli", 0.5), 1, law("uniform", 5, 6)),
            "0 or 1, or a number from 5 to 6",
            [1, 5.5],
            [0.5, 3],
        ),
        (
            law("mixture", 1, law("poisson", 1), 1, law("normal", 0, 1)),
            "a finite number",
            [-0.5],
            [],
        ),
    ],
)
def test_support(dist, phrase, inside, outside):
    values = support(dist)
    assert values.describe() == phrase
    assert all(map(values.contains, inside))
    assert not any(map(values.contains, outside))
