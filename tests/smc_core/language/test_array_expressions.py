"""Array expressions against NumPy, as constants and as programs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import ModelError
from smc_core.graph.program import evaluate
from smc_core.language import read_model

RNG = np.random.default_rng(0)
DATA = {
    name: RNG.normal(size=shape)
    for name, shape in {"s": (), "u": 3, "v": 3, "w": 2, "A": (2, 3), "B": (3, 3)}.items()
}
NUMPY = {
    **{name: getattr(np, name) for name in ("sum", "prod", "mean", "dot", "diag", "eye", "roll")},
    **{name: getattr(np, name) for name in ("cumsum", "transpose", "tanh", "abs", "where")},
    "zeros": lambda *sizes: np.zeros(np.ravel(sizes)),
    "ones": lambda *sizes: np.ones(np.ravel(sizes)),
    "concat": lambda *parts: np.concatenate([np.atleast_1d(part) for part in parts]),
    "max": lambda *args: np.max(*args) if len(args) == 1 else np.maximum(*args),
    "range": np.arange,
    "interp": np.interp,
    "array": np.array,
}


def computed(text, data=DATA, as_inputs=True, **keys):
    """The report `text`, with `data` as inputs or as constants."""
    names = {n: f"{n}{list(np.shape(x)) or ''}" for n, x in data.items()}
    heads = [f"input {n}" if as_inputs else f"param {n} = 0" for n in names.values()]
    source = "\n".join([*heads, f"report out = {text}", "observe y ~ normal(0, 1)"])
    params = {} if as_inputs else {name: np.array(x).tolist() for name, x in data.items()}
    model = read_model(source, params, **keys)
    numbers = np.concatenate([np.ravel(x) for x in data.values()])[:, None]
    inputs = dict(zip(model.inputs, numbers, strict=False))
    found = evaluate(list(model.reports.values()), inputs, 1, tables=model.table_data)
    return np.reshape(found, model.shapes.get("out", ()))


def both(*texts):
    return texts[0], texts[-1]


def filled(forms, *inner):
    """Pairs of (our text, NumPy's), from such pairs of patterns and of their operands."""
    return st.builds(
        lambda form, *args: tuple(form[i].format(*(a[i] for a in args)) for i in (0, 1)),
        st.sampled_from([both(f) if isinstance(f, str) else f for f in forms]),
        *inner,
    )


UNARY = [
    *("-{}", "tanh({})", "abs({})", "transpose({})", "diag({})", "diag({}, -1)", "max({})"),
    *("sum({})", "sum({}, 1)", "prod({})", "mean({}, -2)", "cumsum({})", "cumsum({}, 0)"),
    *("roll({}, 1)", "roll({}, -2, 1)", "({})[0]", "({})[-1]", "({})[2]", "({})[1:]"),
    *("({})[::-1]", "({})[:, 1]", "({})[1, -1]", "({})[:1, ::2]", "({})[[1, 0, 1]]"),
    ("[2 * e + 1 for e in {}]", "array([2 * e + 1 for e in {}])"),
    ("[({})[i] * i for i in range(2)]", "array([({})[i] * i for i in range(2)])"),
]
BINARY = [
    *("({} + {})", "({} - {})", "({} * {})", "({} / (1 + abs({})))", "({} @ {})"),
    *("concat({}, {})", "max({}, {})", "where({} > 0.123, {}, 1)"),
    ("[{}, {}]", "array([{}, {}])"),
]
LEAVES = [*DATA, "eye(3)", "eye(2, 3)", "ones(2)", "zeros(3, 3)", "ones([2, 1])", "range(1, 4)"]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES).map(both),
    lambda inner: filled(UNARY, inner) | filled(BINARY, inner, inner),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(EXPRESSIONS, st.booleans())
def test_an_expression_gives_what_numpy_gives_or_is_refused_where_numpy_refuses(pair, as_inputs):
    ours, theirs = pair
    try:
        expected = np.asarray(eval(theirs, NUMPY | DATA))
    except (ValueError, IndexError, TypeError, RuntimeWarning):
        with pytest.raises(ModelError):
            computed(ours, as_inputs=as_inputs)
        return
    try:
        found = computed(ours, as_inputs=as_inputs)
    except ModelError as error:
        # NumPy also has more dimensions, empty results, stacks of matrices, and axes of numbers.
        narrower = (
            "3 dimensions",
            "empty",
            "matrix product",
            "no axis 0 in a number",
            "at least 2",
        )
        assert any(words in str(error) for words in narrower)
        assert "matrix product" not in str(error) or str(error).count(",") > 3
        return
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("k", [0, 1, 2, -1, -3])
def test_a_run_time_index_picks_as_numpy_does(k):
    data = DATA | {"k": k}
    assert computed("u[k]", data) == DATA["u"][k]
    assert (computed("B[k]", data) == DATA["B"][k]).all()
    assert (computed("A[:, k]", data) == DATA["A"][:, k]).all()
    assert (computed("B[k, [2, 0]]", data) == DATA["B"][k, [2, 0]]).all()
    assert computed("B[k, -1 - k]", data) == DATA["B"][k, -1 - k]


@pytest.mark.parametrize("k", [3, -4, 0.5, 1e300, -np.inf, np.nan])
def test_a_run_time_index_outside_its_array_gives_nan(k):
    assert np.isnan(computed("u[k]", DATA | {"k": k}))


def test_an_index_may_be_out_of_range_in_a_branch_that_is_never_taken():
    found = computed("[where(i < 2, u[i + 1], 7) for i in range(3)]")
    assert found.tolist() == [*DATA["u"][1:], 7]


def test_a_sum_may_be_of_a_bare_comprehension_or_of_nothing():
    found = computed("[sum(u[j] for j in range(i)) for i in range(3)]")
    assert found.tolist() == [0, *np.cumsum(DATA["u"])[:2]]


@pytest.mark.parametrize("size", [2, 3, 4, 5, 9, 64, 100])
@pytest.mark.parametrize("given_as", ["arrays", "tables", "inputs"])
def test_interp_is_numpys(size, given_as):
    rng = np.random.default_rng(size)
    xs, ys = np.cumsum(rng.exponential(size=size)), rng.normal(size=size)
    x = np.array([-1e300, xs[0], xs[1], xs[-1], 1e300, *rng.uniform(0, xs[-1], 10), np.nan])
    if given_as == "arrays":
        found = computed(f"interp(x, {xs.tolist()}, {ys.tolist()})", {"x": x})
    elif given_as == "tables":
        found = computed("interp(x, xs, ys)", {"x": x}, tables={"a": [1], "xs": xs, "ys": ys})
    else:
        found = computed("interp(x, xs, ys)", {"x": x, "xs": xs, "ys": ys})
    np.testing.assert_allclose(found, np.interp(x, xs, ys), atol=1e-12)


def test_a_def_sees_its_arguments_and_the_models_names_but_not_its_callers():
    text = "outer(u)\ndef inner(x) = x * s + i\ndef outer(s) = [inner(i) for i in s]\nlet i = 10"
    np.testing.assert_allclose(computed(text), DATA["u"] * DATA["s"] + 10)


def test_no_new_word_is_reserved_and_the_models_own_wins():
    words = ("for", "in", "sum", "range", "total", "inf", "def", "ode", "factor", "interp")
    data = {word: float(number) for number, word in enumerate(words, 1)}
    assert computed(" + ".join(words), data) == 55
    assert computed("sum([for * in for in in range(3)])", data) == 3
    assert computed("round(2.5)\ndef round(x) = floor(x + 0.5)") == 3
