"""Errors in arrays, defs and odes; the limits of expansion; and a fuzzed parser."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import ConfigError, Filter, ModelError
from smc_core.graph.nodes import at_most
from smc_core.language import read_model

BASE = """param F = [[1, 2], [3, 4]]; param u = [1, 2, 3]
init x[2] ~ normal(0, 1); state x ~ normal(F @ prev(x), 1)
observe y ~ normal(x, 1)
"""

# Each line is added to BASE, and $ marks the place that the error must name.
FAULTS = [
    ("let k = x $+ u", "the shapes (2,) and (3,) do not combine"),
    ("let k = F $@ u", "found shape (2, 2) and shape (3,)"),
    ("let k = $[x, u]", "found shape (2,) and shape (3,)"),
    ("let k = $concat(F, u)", "(2, 2) and (3,)"),
    ("let k[3] = $x", "'k' has shape (3,), but this gives shape (2,)"),
    ("init k = 0; state k = $x", "'k' is a number, but this gives shape (2,)"),
    ("init k[$3] = 0; state k[2] = 0", "shape (2,) elsewhere, and shape (3,) here"),
    ("let k = [x$[i] for i in range(3)]", "the index 2 is outside an axis of size 2"),
    ("let k = [1 $/ (i - 2) for i in range(3)]", "divides by zero"),
    ("let k = [1, 2$; 3, 4]", "a matrix is written [[1, 2], [3, 4]]"),
    ("total $c = prev(c) + x[0]", "Write only the term"),
    ("total c $+= x[0]", "adds up its terms by itself"),
    ("total c $~ poisson(1)", "'let term ~ DISTRIBUTION'"),
    ("init z = 1; ode dz$/dt = -z", "write 'ode z = EXPRESSION'"),
    ("init z = 1; ode d$(z)/dt = -z", "write 'ode z = EXPRESSION'"),
    ("init z = 1; $dz/dt = -z", "write 'ode z = EXPRESSION'"),
    ("init $z = 1; ode dzdt = -z", "write 'ode z = EXPRESSION'"),
    ("init z = 1; ode z$' = -z", "'ode x = EXPRESSION'"),
    ("factor $f = x[0]", "a factor has no name"),
    ("let k = x$[2]", "the index 2 is outside an axis of size 2"),
    ("let k = x$[0.5]", "whole number; found 0.5"),
    ("let k = x$[x > 0]", "is not a mask"),
    ("let k = u$[range(3) != 1]", "is not a mask"),
    ("let m = x > 0; let k = x$[m]", "is not a mask"),
    ("let k = x$[0, 0]", "2 indices are too many"),
    ("let k = x$[t:]", "not known when the model is compiled"),
    ("let k = x$[::0]", "step must not be 0"),
    ("let k = $x[2:]", "would be empty"),
    ("let k = $x(0)", "write x[...]"),
    ("let k[$0] = 1", "at least 1"),
    ("let k[$t] = 1", "not known when"),
    ("let k = u $/ [1, 0, 1]", "divides by zero"),
    ("let k = $log(u - 1)", "-inf"),
    ("let k = inf $- inf", "not a number"),
    ("input k = $inf", "must be finite"),
    ("let k = [i for i in $3]", "range(n)"),
    ("let k = [i for i in u $for j in u]", "one 'for'"),
    ("let k = [i for i in u $if i]", "where(condition"),
    ("let k = [i for i in u]; let j = $i", "unknown name 'i'"),
    ("let k = F$.T", "transpose(F)"),
    ("let k ~ categorical(u); let j = x$[k]", "'k' can be 2"),
    ("init k[2] = 0; state $k = roll(k, 1)", "k[0] -> k[1] -> k[0]"),
    ("state $x[0] = 1", "one statement gives all its elements"),
    ("angle x[$2]", "outside an axis"),
    ("let k ~ $mvnormal(0, F)", "not symmetric: [0,1] is 2 and [1,0] is 3"),
    ("let k ~ $mvnormal(0, [[1, t], [2 * t, 1]])", "not symmetric"),
    ("let k ~ $mvnormal(0, [[1, 2], [2, 1]])", "not positive semidefinite"),
    ("let k ~ $mvnormal(0, dt * [[1, 2], [2, 1]])", "not positive semidefinite"),
    ("let k ~ $mvnormal(0, 1.9 * eye(3) - 0.9)", "eigenvalue"),
    ("let k ~ $mvnormal(0, [[-1, t], [t, 1]])", "[0,0] is -1"),
    ("let k ~ mvnormal(u, $eye(2))", "of shape (3,); found shape (2, 2)"),
    ("let k ~ mvnormal(u, $u)", "square matrix"),
    ("let k ~ dirichlet($1)", "must be a vector"),
    ("let k ~ $dirichlet(u - 1)", "must be positive"),
    ("let k ~ $multinomial(2.5, u)", "whole number"),
    ("let k ~ $euler_multinomial(2, -u, dt)", "at least 0"),
    ("let k ~ mixture(1, $dirichlet(u))", "of one number"),
    ("let k ~ normal(0, $u - 2)", "sd"),
    ("let k ~ truncated(normal(0, 1), 2, $1)", "low"),
    ("let k = $interp(t, [1, 3, 2], u)", "3 is followed by 2"),
    ("let k = $interp(t, x, u)", "found shape (2,) and shape (3,)"),
    ("def $f(a) = g(a); def g(a) = f(a)", "may not be recursive"),
    ("def f(a, $a) = 1", "two arguments"),
    ("def f(a) = a; let k = $f(1, 2)", "f(a) takes 1 argument, found 2"),
    ("def f(a) = prev($a); let k = f(x)", "pass prev(...) in"),
    ("def f $= 1", "def f(x, ...)"),
    ("def f() = $dt; report k = f()", "may not read 'dt'"),
    ("ode $k = 1", "has no start"),
    ("factor $x", "write factor sum(...)"),
    ("memory m = 0; update m = $y", "such as zeros(3)"),
    ("observe z ~ $when(x, mvnormal(0, eye(2)))", "must be one number"),
    ("factor $dt", "a factor may not read 'dt'"),
    ("observe $a ~ normal(b, 1); observe b ~ normal(a, 1)", "in a cycle"),
    ("observe $a ~ normal(a, 1)", "a -> a"),
    ("propose init x ~ normal($prev(x), 1)", "may not read"),
    ("init k = 0; state k = 0; propose init $k ~ normal(0, 1)", "nothing to propose"),
    ("propose x ~ $mvnormal(y, ones(2, 2))", "singular"),
    ("$for i in range(3): let k = 1", "there are no loops"),
]


@pytest.mark.parametrize(("marked", "words"), FAULTS)
def test_an_error_names_its_place_and_cause(marked, words):
    with pytest.raises(ModelError) as caught:
        read_model(BASE + marked.replace("$", ""))
    assert words in str(caught.value)
    assert caught.value.details == {"line": 4, "column": marked.index("$") + 1}


@pytest.mark.parametrize(
    "marked",
    [
        "param m = range(3) > 0; let k = u$[m]",
        "let m = not u; let k = u$[roll(m, 1)[::-1]]",
        "let m = [i > 0 for i in range(2)]; let k = F$[:, m]",
        "def f(m) = u$[m]; let k = f(u > 1)",
    ],
)
def test_a_constant_mask_behind_a_name_is_warned_of_however_it_is_reached(marked):
    stream = Filter(source=BASE + marked.replace("$", ""))
    (warning,) = (reason for reason in stream.plan["reasons"] if "is not a mask" in reason)
    assert f"line 4, column {marked.index('$') + 1}," in warning
    assert stream.update([1, 2]).seq == 1


@pytest.mark.parametrize("index", ["m", "m[:2] * 1"])
def test_conditions_that_cannot_be_a_mask_choose_between_two_elements(index):
    stream = Filter(source=f"{BASE}let m = u > 1; report k = [7, 9][{index}]")
    state = stream.update([1, 2]).state
    assert (state["k[0]"].mean, state["k[1]"].mean) == (7, 9)
    assert not any("mask" in reason for reason in stream.plan["reasons"])


OTHER_FUNCTIONS = (
    "asinh acosh atanh erfc erfinv cot sec exp2 expm cumprod cummax var std cbrt normal_pdf "
    "normal_ppf digamma trigamma log1m sinhc diff trace tril ndtri logsumexp median sort floor_div"
)
OTHER_DISTRIBUTIONS = (
    "mvstudent_t mvlognormal skew_normal half_cauchy half_t loglogistic logit_normal inv_gaussian "
    "inv_wishart beta_prime gumbel dirichlet_multinomial log_uniform wrapped_normal trinomial"
)


@pytest.mark.parametrize(
    "line",
    [f"let k = {name}(1)" for name in OTHER_FUNCTIONS.split()]
    + [f"let k ~ {name}(1)" for name in OTHER_DISTRIBUTIONS.split()],
)
def test_a_word_with_a_meaning_of_its_own_is_not_taken_for_a_slip(line):
    with pytest.raises(ModelError, match="unknown") as caught:
        read_model(BASE + line)
    assert "did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("let k = arcsin(1)", "asin"),
        ("let k = trnaspose(F)", "transpose"),
        ("let k ~ multivariate_normal(1)", "mvnormal"),
        ("let k ~ log_normal(1)", "lognormal"),
        ("let k ~ poison(1)", "poisson"),
        ("let k ~ bernouli(1)", "bernoulli"),
    ],
)
def test_a_slip_or_a_synonym_gets_its_suggestion(line, meant):
    with pytest.raises(ModelError, match=f"did you mean '{meant}'"):
        read_model(BASE + line)


def doubling(body):
    defs = (f"def f{i + 1}(a) = {body.replace('f(', f'f{i}(')}" for i in range(60))
    return "def f0(a) = sin(a)\n" + "\n".join(defs) + "\nlet k = f60(t)"


HUGE = [
    "input k[1000000000]",
    "input k[1e300]",
    "input k[50000]",
    "let k[50000] ~ normal(0, 1)",
    "let k ~ normal(zeros(300, 300), 1)",
    "let k = zeros(1e9)",
    "let k = zeros(0, 1e15)",
    "let k = eye(1e5)",
    "let k = diag(u, 1e9)",
    "let k = range(1e15)",
    "let k = [[[[1]]]]",
    "let k = ones(1000, 1) * ones(1000)",
    "let k = (t * ones(300, 300)) @ ones(300, 300)",
    "let k = [ones(300, 300) for i in range(300)]",
    "let k = [sum([t + i * j for j in range(900)]) for i in range(900)]",
    "let k = " + "sum([" * 12 + "t" + " for i in range(9)])" * 12,
    "let k ~ mvnormal(0, t + eye(300))",
    "def d(a) = concat(a, a)\nlet k = " + "d(" * 40 + "t" + ")" * 40,
    doubling("f(a) + f(a + 1)"),
    doubling("f(f(a))"),
    doubling("sum([f(a + i) for i in range(2)])"),
    "def f0(a) = a\n"
    + "".join(f"def f{i + 1}(a) = -f{i}(a)\n" for i in range(900))
    + "let k=f900(t)",
    "let k = x" + "[:]" * 5000,
]


@pytest.mark.parametrize("text", HUGE, ids=range(len(HUGE)))
def test_what_would_expand_too_far_is_refused_before_its_nodes_are_made(text):
    with at_most(3000), pytest.raises(ModelError, match=r"too large|at most|nested|whole number"):
        read_model(BASE + text)


def test_many_variables_may_not_all_read_one_large_expression():
    with pytest.raises(ModelError, match="its variables read over"):
        read_model(BASE + "let k[1900] ~ normal(sum(t + range(8000)), 1)")


def test_too_many_substeps_are_refused_before_they_are_expanded():
    with at_most(3000), pytest.raises(ModelError, match="substeps"):
        Filter(source=BASE + "init k = 1; ode k = -k", substeps=10_000)


@pytest.mark.parametrize(
    ("params", "pointer", "words"),
    [
        ({"F[2,0]": 1}, "/params/F[2,0]", "'F' has shape (2, 2)"),
        ({"F[0,0]": [1, 2]}, "/params/F[0,0]", "shape (2,)"),
        ({"F": [[1, 2], [3]]}, "/params/F", "one length"),
        ({"F": [[[1]], [[1, 2]]]}, "/params/F", "one shape"),
        ({"F": [1, None]}, "/params/F", "finite"),
        ({"F": [[1, 2, 3]]}, "/source", "shape (1, 3) and shape (2,)"),
    ],
)
def test_a_bad_array_in_params_is_refused(params, pointer, words):
    with pytest.raises(ConfigError) as caught:
        Filter(source=BASE, params=params)
    assert (caught.value.pointer, words in str(caught.value)) == (pointer, True)


RICH = """param n = 2 \n param F = [ [ 1 , 0 ] , [ 0.5 , 1 ] ] \n param p ~ dirichlet ( ones ( n ) )
def f ( a ) = a @ F \n input u [ n ] = 0 \n init x [ n ] ~ normal ( 0 , 1 ) \n init r = 0
let e ~ mvnormal ( zeros ( n ) , dt * eye ( n ) ) \n state r ~ categorical ( p )
ode x = f ( x ) + e [ : : - 1 ] \n total c = sum ( [ x [ i ] for i in range ( n ) ] )
observe y ~ censored ( normal ( x [ r ] + prev ( x ) , 1 ) , - inf , 3 ) \n factor y [ 0 ] * c
propose init x ~ normal ( y , 1 ) \n angle x [ 0 ] \n report k = interp ( t , [ 0 , 1 ] , u )
memory m = zeros ( n ) \n update m = y \n observe z ~ when ( m [ 0 ] , multinomial ( 3 , p ) )
""".replace("\n", " \n ").split(" ")
WORDS = sorted({*RICH, "1e308", "0.5", "diag", "concat", "roll", "mixture", "where", "lookup"})


@st.composite
def damaged(draw):
    words = list(RICH)
    for _ in range(draw(st.integers(0, 2))):
        at = draw(st.integers(0, len(words) - 1))
        # One name or number for another mostly parses, and so reaches the later checks.
        alike = [word for word in WORDS if word[:1].isalnum() == words[at][:1].isalnum()]
        words[at : at + draw(st.sampled_from([1, 1, 1, 0, 3]))] = [draw(st.sampled_from(alike))]
    return " ".join(words)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(damaged())
def test_any_text_gives_a_model_or_an_error_inside_the_text(source):
    try:
        model = read_model(source, substeps=1)
    except ModelError as error:
        assert source != " ".join(RICH)
        assert (
            1 <= error.details["column"] <= len(source.split("\n")[error.details["line"] - 1]) + 1
        )
    else:
        assert model.observations and set(model.init) == set(model.states)
