import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smc_core.distributions import Distribution, log_density
from smc_core.graph import noise
from smc_core.graph.derivatives import gradient, tangents
from smc_core.graph.functions import exp, log, logistic, lookup, maximum, softplus, sqrt, where
from smc_core.graph.nodes import FOLDS, ZERO, apply, constant, symbol
from smc_core.graph.program import evaluate
from tests.support.laws import DISCRETE, SCIPY
from tests.support.operations import ARITY

A, B, C = map(symbol, "abc")


def value(node, **at):
    columns = {name: np.array([float(number)]) for name, number in at.items()}
    return evaluate([node], columns)[0][0]


def differences(function, point, step=1e-3):
    """The gradient and Hessian by central differences of the fourth order."""

    def by(function, axis):
        shift = step * np.eye(len(point))[axis]
        stencil = [(1, -2), (-8, -1), (8, 1), (-1, 2)]
        return lambda x: sum(w * float(function(x + k * shift)) for w, k in stencil) / (12 * step)

    axes, x = range(len(point)), np.array(point, dtype=float)
    first = [by(function, i)(x) for i in axes]
    return first, [by(by(function, i), j)(x) for i in axes for j in axes]


def check(node, function, point):
    names = "abc"[: len(point)]
    first = gradient(node, names)
    second = [each for slope in first for each in gradient(slope, names)]
    columns = {name: np.array([float(x)]) for name, x in zip(names, point, strict=True)}
    found = np.ravel(evaluate(first + second, columns))
    expected = differences(lambda x: function(*x), point)
    assert_allclose(found[: len(first)], expected[0], rtol=1e-7, atol=1e-9)
    assert_allclose(found[len(first) :], expected[1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("op", [op for op in FOLDS if op != "log_tail_ratio"])
@pytest.mark.parametrize("point", [(0.7, 1.9, 0.4), (0.85, 0.3, 0.6), (-0.6, -1.4, 0.2)])
def test_each_operation_twice(op, point):
    point = point[: ARITY[op]]
    with np.errstate(all="ignore"):
        if not np.isfinite(FOLDS[op](*point)) or op in ("gammaln", "psi", "betaln"):
            point = [-abs(x) if op == "ndtri_exp" else abs(x) for x in point]
    check(apply(op, *[A, B, C][: len(point)]), FOLDS[op], point)


def test_a_beta_binomials_tail_by_its_shapes():
    def ratio(a, b):
        return stats.betabinom.logsf(2, 9, a, b) - stats.betabinom.logpmf(3, 9, a, b)

    check(apply("log_tail_ratio", 3, 9, A, B), ratio, (0.7, 1.9))


@pytest.mark.parametrize(
    ("name", "point", "x"),
    [
        ("normal", (1, 2), 1), ("student_t", (4, 1, 2), -3), ("student_t", (50, 1, 2), 2),
        ("laplace", (1, 2), 3), ("von_mises", (1, 2), 3), ("uniform", (0, 3), 1),
        ("beta", (2, 3), 0.4), ("beta", (40, 0.7), 0.3), ("lognormal", (1, 2), 3),
        ("half_normal", (2,), 1), ("gamma", (2, 3), 0.1), ("gamma", (30, 3), 10),
        ("inv_gamma", (2, 3), 1), ("exponential", (2,), 1), ("bernoulli", (0.3,), 0),
        ("poisson", (3,), 0), ("poisson", (3,), 3), ("poisson", (3,), 40),
        ("neg_binomial", (3, 2), 0), ("neg_binomial", (3, 2), 3), ("neg_binomial", (3, 60), 30),
    ],
)  # fmt: skip
def test_log_densities_by_their_arguments(name, point, x):
    node = log_density(Distribution(name, (A, B, C)[: len(point)]), constant(x))
    method = "logpmf" if name in DISCRETE else "logpdf"
    check(node, lambda *args: getattr(SCIPY[name](*args), method)(x), point)


def test_trigamma_and_the_next():
    x = np.array([1e-5, 0.3, 1, 9.5, 400, 1e12])
    (first,) = gradient(apply("psi", A), "a")
    found = evaluate([first, *gradient(first, "a")], {"a": x})
    assert_allclose(found, [special.polygamma(1, x), special.polygamma(2, x)], rtol=1e-13)


def test_the_side_not_taken_leaks_no_nan():
    shared = sqrt(A)
    for node, slope, curvature in [
        (where(A > 0, log(A) * shared, A * A), -4, 2),
        (where(A > 0, shared, 0) + where(A > 1, exp(shared), 3 * A), 3, 0),
        (where(A < 0, where(A < -5, shared, A**3), shared), 12, -12),
        (sqrt(maximum(A, 0)), 0, 0),
    ]:
        (first,) = gradient(node, "a")
        assert (value(first, a=-2), value(*gradient(first, "a"), a=-2)) == (slope, curvature)


def test_smooth_functions_built_from_kinks_are_smooth_at_the_kink():
    for node, slope, curvature in [(softplus(A), 0.5, 0.25), (log(logistic(A)), 0.5, -0.25)]:
        (first,) = gradient(node, "a")
        assert (value(first, a=0), value(*gradient(first, "a"), a=0)) == (slope, curvature)


def test_a_table_has_the_slope_of_its_segment():
    table = np.array([0.0, 2, 7])
    (slope,) = gradient(lookup(table, 0, [A]), "a")
    (found,) = evaluate([slope], {"a": [-1, 0.5, 1.5, 5]}, tables=table)
    assert found.tolist() == [0, 2, 5, 0]


def test_a_deep_graph_needs_no_recursion():
    node = A
    for _ in range(3000):
        node = node * 1.001 + B
    slope, unused = gradient(node, "ac")
    assert slope.value == pytest.approx(1.001**3000)
    assert unused is ZERO


def test_noise_is_held_fixed_unless_its_law_depends_on_the_symbol():
    assert gradient(A * noise.gamma("g", B), "a")[0] is noise.gamma("g", B)
    with pytest.raises(ValueError, match="gamma draw"):
        gradient(A * noise.gamma("g", B), "b")


def test_tangents_are_the_gradient_along_a_direction():
    roots = [where(A > 0, sqrt(A) * B, exp(B)), maximum(A, B) / (1 + A**2), sqrt(B * C) + A]
    columns = {"a": [-1.5, 0.3, 4], "b": [0.5, 2, 1], "c": [0, 0, 0]}
    found = evaluate(tangents(roots, {"a": constant(2), "b": A}), columns)
    expected = [2 * by_a + A * by_b for by_a, by_b in (gradient(root, "ab") for root in roots[:2])]
    assert_allclose(found[:2], evaluate(expected, columns), rtol=1e-14)
    assert found[2].tolist() == [2, 2, 2]
