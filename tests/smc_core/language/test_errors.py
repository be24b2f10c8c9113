import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core.errors import ModelError
from smc_core.language import read_model

BASE = """init level ~ normal(0, 1)
state level ~ normal(prev(level), 1)
observe y ~ normal(level, 1)
"""

# Each line is added to BASE, and @ marks the place that the error must name.
FAULTS = [
    ("report k = @levl", "unknown name 'levl'; did you mean 'level'?"),
    ("report k = @zzz", "declare it with"),
    ("report k = @exp", "exp(...)"),
    ("report k = @sqr(2)", "did you mean 'sqrt'?"),
    ("report k = @ln(2)", "did you mean 'log'?"),
    ("report k = @level(2)", "level * (...)"),
    ("report k = @atan2(1)", "atan2(y, x) takes 2 arguments, found 1"),
    ("report k = @min(1)", "at least 2"),
    ("report k = 1 + @normal(0, 1)", "let noise ~ normal"),
    ("report k = 1 < 2 @< 3", "do not chain"),
    ("report k = 2 @level", "expected an operator"),
    ("report k = 2 *@", "found the end of the text"),
    ("report k = level@[1]", "prev(x)"),
    ("report k = @(1 + (2)\nreport j = 1", "never closed"),
    ("report k = 1@)", "closes nothing"),
    ("report k = @__import__(1)", "unknown function"),
    ("report k = level@.real", "unexpected '.'"),
    ("report k @+ 1", "expected 'report k = EXPRESSION'"),
    ("observe z @= level", "expected 'observe z ~ DISTRIBUTION'"),
    ("@obsreve z ~ normal(0, 1)", "did you mean 'observe'?"),
    ("@k = 1", "the statements are param"),
    ("@+ 1", "while a bracket is open"),
    ("param @= 1", "expected a name"),
    ("observe z ~ @Normal(0, 1)", "did you mean 'normal'?"),
    ("observe z ~ @gaussian(0, 1)", "did you mean 'normal'?"),
    ("observe z ~ @normal(0)", "normal(mean, sd) takes 2 arguments, found 1"),
    ("observe z ~ normal(0, sd@=1)", "by position"),
    ("observe z ~ @normal(0, 1) + 1", "expected one distribution"),
    ("observe z ~ @level", "expected one distribution"),
    ("observe z ~ @categorical()", "at least 1"),
    ("observe z ~ @mixture(1, normal(0, 1), 2)", "pairs"),
    ("observe z ~ mixture(1, @2)", "expected one distribution"),
    ("observe z ~ normal(0, @-1)", "sd"),
    ("observe z ~ mixture(1, normal(0, @-1))", "sd"),
    ("observe z ~ bernoulli(@1.5)", "1.5"),
    ("param k = @1e999", "overflows"),
    ("param k = 9@^9^9", "overflows"),
    ("report k = level + @exp(1000)", "overflows"),
    ("report k = @sqrt(-1)", "not a number"),
    ("report k = level @/ (1 - 1)", "divides by zero"),
    ("report k = where(level > 0, @log(0), 1)", "-inf"),
    ("param k = 2 * @level", "must be a constant"),
    ("input u = @t", "must be a constant"),
    ("param k ~ normal(@t, 1)", "only other parameters"),
    ("param @level = 1", "already defined, by 'state' on line 2"),
    ("init @level = 1", "already defined, by 'init' on line 1"),
    *[(f"input @{name}", "reserved") for name in ("t", "dt", "pi", "id", "prev", "and")],
    ("state @k = 1", "add 'init k ~"),
    ("init @k = 1", "add its transition"),
    ("angle @levle", "did you mean 'level'?"),
    ("angle @y", "declared by 'observe'"),
    ("report k = @dt", "first reading has no dt"),
    ("report k = 0 * @dt", "first reading has no dt"),
    ("report k = @prev(level)", "may not read 'prev(level)'"),
    ("let a = dt; let b = a; observe z ~ poisson(@b)", "'b', which reads 'dt'"),
    ("let a ~ normal(0, 1); report k = @a", "belongs to the transition"),
    ("state k = 1; init k = @prev(k)", "may not read"),
    ("init k = 1; state k = @y", "observed channel"),
    ("init k = 1; state k = prev(@y)", "'y' is not one"),
    ("init k = 1; state k = @prev(k + 1)", "name of one state"),
    ("init k = 1; state @k = k + 1", "(k -> k); a state's previous value is prev"),
    ("let @a = b; let b = c; let c = a", "a -> b -> c -> a"),
    ("init @a = b; init b = a; state a = 1; state b = 1", "a -> b -> a"),
    ("param @a ~ normal(b, 1); param b ~ normal(a, 1)", "a -> b -> a"),
    ("propose level ~ @poisson(1)", "must be continuous"),
    ("init k = 1; state k = 1; propose @k ~ normal(0, 1)", "not random"),
    ("report k = lookup(@gird, 1, 1)", "did you mean 'grid'?"),
    ("report k = @lookup(grid, 1)", "lookup(grid, i, j) takes 3"),
    ("memory @m = 0", "add 'update m ="),
    ("update @m = y", "add its start"),
    ("update @level = y", "takes a memory"),
    ("memory m = @y; update m = y", "must be a constant"),
    ("memory m = 0; update m = y - @level", "follows the readings alone"),
    ("memory m = 0; update m = @dt", "follows the readings alone"),
    ("report k ~ normal(@level, 1)", "follows the readings alone"),
    ("report k ~ @gamma(1, 1)", "must be normal"),
    ("report k ~ normal(t, 1); report j = @k", "no one value"),
    ("let k ~ @when(1, normal(0, 1))", "start of an observe"),
    ("observe z ~ mixture(1, @when(1, normal(0, 1)))", "start of an observe"),
    ("observe z ~ @when(normal(0, 1))", "when(condition, DIST) takes 2"),
    ("report k = @grid", "lookup(grid"),
]


@pytest.mark.parametrize(("marked", "words"), FAULTS)
def test_an_error_names_its_place_and_the_remedy(marked, words):
    column = marked.index("@") + 1
    with pytest.raises(ModelError) as caught:
        read_model(BASE + marked.replace("@", ""), tables={"grid": [[1.0]]})
    assert str(caught.value).startswith(f"line 4, column {column}: ")
    assert words in str(caught.value)
    assert caught.value.details == {"line": 4, "column": column}
    assert caught.value.pointer == "/source"


@pytest.mark.parametrize("source", ["", "# nothing", "param a = 1"])
def test_a_model_must_observe_something(source):
    with pytest.raises(ModelError, match="observes nothing"):
        read_model(source)


VOCABULARY = (
    "memory update when param input init state let observe report angle propose level y k "
    "dt t prev normal mixture "
    "categorical uniform lookup grid where exp not and ( ( ) ) , ~ = ; + - * / ^ < 0 1 1e308 \n"
)


@st.composite
def damaged(draw):
    words = BASE.replace("(", " ( ").replace(")", " ) ").replace(",", " ,").split(" ")
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(words)))
        words[start : start + draw(st.integers(0, 2))] = draw(
            st.lists(st.sampled_from(VOCABULARY.split(" ")), max_size=4)
        )
    return " ".join(words)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(damaged() | st.text(max_size=30).map(BASE.__add__))
@pytest.mark.untraced
def test_any_text_gives_a_model_or_an_error_inside_the_text(source):
    try:
        model = read_model(source, tables={"grid": [1.0, 2.0]})
    except ModelError as error:
        lines = source.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        assert 1 <= error.details["column"] <= len(lines[error.details["line"] - 1]) + 1
    else:
        assert model.observations and set(model.init) == set(model.states)
