import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from smc_core.errors import ModelError
from smc_core.graph.nodes import constant, substitute, symbol, symbols
from smc_core.language import read_expression, read_model

GRID = [[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]]
MODEL = read_model(
    """
    param k = 3; param q ~ gamma(1, 1); input a; input b
    init x = 0; state x = prev(x)
    let twice = 2 * x; report thrice = 3 * x
    observe y ~ normal(x, 1)
    """,
    tables={"line": [10, 20, 50], "grid": GRID},
)


def value(text, **names):
    bindings = {name: constant(number) for name, number in names.items()}
    return substitute(read_expression(text, MODEL), bindings).value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("10 - 3 - 2", 5),
        ("24 / 4 / 3", 2),
        ("-a^2", -4),
        ("2^3^2", 512),
        ("2 ** -1 * 6", 3),
        ("-7 % 3", 2),
        ("1.5e1 + .5 + 2.", 17.5),
        ("not a == 2", 0),
        ("not 0 and 0", 0),
        ("1 or 1 and 0", 1),
        ("a and b", 1),
        ("a or b", 1),
        ("(a > b) + (a >= 2) + (a != b) + (a < 2) + (a <= 2)", 4),
        ("min(a, b, 1) + max(a, b, 7,)", 6.5),
        ("where(b > 0, log(b), a)", 2),
        ("where(k == 3, 1, 1 / (k - 3))", 1),
        ("atan2(b, a)", math.atan2(-0.5, 2)),
        ("hypot(a, b)", math.hypot(2, 0.5)),
        ("logistic(a)", 1 / (1 + math.exp(-2))),
        ("logit(-b / a)", math.log(1 / 3)),
        ("wrap(a + 4 * pi)", 2),
        ("wrap(2 * a)", 4 - 2 * math.pi),
        ("abs(b) + floor(b)", -0.5),
        *[
            (f"{name}(a)", getattr(math, name)(2))
            for name in ("exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "tan", "tanh")
        ],
    ],
)
def test_an_expression_has_its_usual_value(text, expected):
    assert value(text, a=2, b=-0.5) == pytest.approx(expected, rel=1e-14)


def _joined(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(["+", "-", "*", "/"]), parts).map(" ".join),
        parts.map("-{}".format),
        parts.map("({})".format),
        parts.map("({}) ** 2".format),
    )


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.recursive(st.sampled_from(["a", "b", "3.0", "0.7"]), _joined, max_leaves=10))
def test_arithmetic_groups_as_python_does(text):
    names = {"a": 1.3, "b": -2.9}
    try:
        expected = eval(text, {}, names)
    except ZeroDivisionError:
        assume(False)
    assert value(text, **names) == pytest.approx(expected, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("i", [-3, 0, 0.25, 1, 1.5, 2, 9])
def test_lookup_interpolates_and_clamps(i):
    assert value(f"lookup(line, {i})") == pytest.approx(np.interp(i, [0, 1, 2], [10, 20, 50]))
    surface = RegularGridInterpolator(([0, 1], [0, 1, 2]), GRID)
    assert value(f"lookup(grid, 0.3, {i})") == pytest.approx(surface([0.3, np.clip(i, 0, 2)])[0])


def test_tables_lie_end_to_end_in_the_order_of_their_names():
    assert MODEL.table_data.tolist() == [1, 2, 4, 8, 16, 32, 10, 20, 50]


def test_an_expression_reads_all_of_a_models_names():
    assert value("k + twice + thrice", x=2) == 13
    assert read_expression("prev(x)", MODEL) is symbol("prev(x)")
    assert symbols(read_expression("q * y + t / dt", MODEL)) == {"q", "y", "t", "dt"}


def test_an_expressions_error_points_at_its_field():
    with pytest.raises(ModelError, match=r"column 5: unknown name 'twic'.*'twice'") as caught:
        read_expression("1 + twic", MODEL, "/score")
    assert caught.value.pointer == "/score"
