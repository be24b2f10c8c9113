"""The short cuts for long sums and comprehensions give the graph that the plain way gives."""

import numpy as np
import pytest

from smc_core import Filter
from smc_core.graph import functions, nodes
from smc_core.graph.nodes import Combination, rewrite, symbol, symbols
from smc_core.language import expressions, read_model
from smc_core.methods.analysis.linear_system import linear_system

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(20, 20)) * (RANDOM.random((20, 20)) < 0.95) / 9
A[0, :2], A[1, -1] = (1, -1), -1
PARAMS = {"A": A.tolist(), "Q": (A @ A.T + np.eye(20)).tolist()}
HEAD = """param A = eye(20); param Q = eye(20); input u[20] = 1; init x[20] ~ normal(0, 1)
observe y ~ normal(sum(x), 1)
"""
TRANSITIONS = [
    "mvnormal(A @ prev(x), Q)",
    "mvnormal(zeros(20), dt * Q)",
    "normal(prev(x) @ A + A @ u, 1)",
    "normal(A @ (A @ -prev(x) * u + 1) - A @ prev(x), 1)",
    "normal(A @ concat(1, 2, t, prev(x)[3:]) + A @ concat(prev(x)[1:], 2), 1)",
    "normal([sum(A[i, j] * prev(x[j]) for j in range(20)) for i in range(20)], 1)",
    "normal([sum([a * max(t, a) for a in row]) + dot(row, prev(x)) for row in A], 1)",
    "normal([prev(x)[(i + 1) % 20] - prev(x)[-i] * u[floor(t) + 0 * i] for i in range(20)], 1)",
    "normal([where(i > 0, prev(x)[i - 1] / i, 0) + max(u[: i + 1]) for i in range(20)], 1)",
    "normal([A[i, i] * prev(x)[i] + (A @ u)[i] + sum(i * u) for i in range(20)], 1)",
    "normal([min(i * u) + (i * u) @ prev(x) for i in range(20)], 1)",
]


def written_out(roots):
    """With new symbols, every node is made anew by the plain operations."""
    return rewrite(roots, {name: symbol(f"{name}'") for name in symbols(*roots)})


def entries(model):
    forms = linear_system(model).later
    found = [(i, key, form[key]) for i, form in enumerate(forms) for key in sorted(form)]
    return [(i, key) for i, key, _ in found], written_out([nodes.as_node(x) for *_, x in found])


@pytest.mark.parametrize("law", TRANSITIONS)
def test_the_nodes_and_the_matrices_are_the_same(law, monkeypatch):
    quick = read_model(f"{HEAD}state x ~ {law}", PARAMS)
    matrices = entries(quick)
    monkeypatch.setattr(functions, "_LONG_SUM", 10**9)
    monkeypatch.setattr(expressions, "is_elementwise", lambda *_: False)
    plain = read_model(f"{HEAD}state x ~ {law}", PARAMS)
    found, expected = (
        [node for each in (m.transition | m.observations).values() for node in each.args]
        for m in (quick, plain)
    )
    assert type(found[-2]) is Combination and Combination not in map(type, expected)
    assert written_out(found) == written_out(expected)
    assert matrices == entries(plain)


def test_a_model_on_matrices_never_writes_its_products_out(monkeypatch):
    monkeypatch.delattr(Combination, "__getattr__")
    stream = Filter(source=f"{HEAD}state x ~ mvnormal(A @ prev(x), Q) # brief", params=PARAMS)
    assert stream.plan["matrices"] and np.isfinite(stream.run([1, None, 2])["loglik"]).all()


def test_a_dense_double_comprehension_is_within_the_limits():
    source = """param A = ones(200, 200) / 300; init x[200] ~ normal(0, 1)
    state x ~ normal([sum(A[i, j] * prev(x)[j] for j in range(200)) for i in range(200)], 1)
    observe y ~ normal(x[0], 1)"""
    form = linear_system(read_model(source)).later[7]
    assert form == dict.fromkeys(range(200), 1 / 300) | {207: 1}
