"""What to say of an unknown function, distribution or statement.

A word is matched to a known one only as its synonym or as a slip in typing it. Words that merely
look alike, such as `asinh` and `asin`, mean different things.
"""

from collections.abc import Collection, Mapping

_LOOP = "there are no loops; build an array, as in [x[i] + 1 for i in range(3)]"
_CHOICE = "write where(condition, a, b)"
_NO_INVERSE = "matrices are not inverted or factored; mvnormal takes the covariance itself"

#: Other names for the same thing with the same arguments, in lower case and with no `_`.
_SYNONYMS = {
    **dict.fromkeys(("gaussian", "gauss", "n"), "normal"),
    **dict.fromkeys(("t", "student"), "student_t"),
    **dict.fromkeys(("multivariatenormal", "multinormal", "mvn", "mvnorm"), "mvnormal"),
    **dict.fromkeys(("sigmoid", "expit", "invlogit"), "logistic"),
    **dict.fromkeys(("if", "ifelse"), "where"),
    **dict.fromkeys(("ndtr", "pnorm", "phi", "normcdf"), "normal_cdf"),
    **dict.fromkeys(("gammaln", "loggamma"), "lgamma"),
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "binom": "binomial",
    "negativebinomial": "neg_binomial",
    "inversegamma": "inv_gamma",
    "ln": "log",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
    "clamp": "clip",
    "ceiling": "ceil",
    "identity": "eye",
    "arange": "range",
    "concatenate": "concat",
    "product": "prod",
    "matmul": "dot",
    "obs": "observe",
    "parameter": "param",
    "function": "def",
}
#: What to write for things that the language lacks.
_FUNCTIONS = {
    "asinh": "write log(x + sqrt(x^2 + 1))",
    "acosh": "write log(x + sqrt(x^2 - 1))",
    "atanh": "write logit((1 + x) / 2) / 2",
    "erfc": "write 2 * normal_cdf(-sqrt(2) * x)",
    "normalpdf": "write exp(-x^2 / 2) / sqrt(2 * pi)",
    "normalppf": "there is no quantile function",
    "expm": "there is no matrix exponential; write the derivative with 'ode'",
    "outer": "write [a * y for a in x]",
    "norm": "write sqrt(dot(x, x))",
    "len": "name the size, as in 'param n = 3'",
    **dict.fromkeys(("inv", "solve", "chol", "cholesky"), _NO_INVERSE),
}
_DISTRIBUTIONS = {
    "halfcauchy": "write truncated(cauchy(0, scale), 0, inf)",
    "truncatednormal": "write truncated(normal(mean, sd), low, high)",
    "truncnorm": "write truncated(normal(mean, sd), low, high)",
    "geometric": "write neg_binomial(mean, 1)",
    "chisquare": "write gamma(df / 2, 1 / 2)",
}
_STATEMENTS = {"for": _LOOP, "while": _LOOP, "if": _CHOICE, "else": _CHOICE}
#: In a shorter word, one wrong or extra letter may well give another function's name.
_LONG = 6


def for_function(word: str, known: Collection[str]) -> str:
    return _advice(word, known, _FUNCTIONS, "functions")


def for_distribution(word: str, known: Collection[str]) -> str:
    return _advice(word, known, _DISTRIBUTIONS, "distributions")


def for_statement(word: str, known: Collection[str]) -> str:
    return _advice(word, known, _STATEMENTS, "statements")


def for_derivative(state: str) -> str:
    return f"; write 'ode {state} = EXPRESSION', which means d{state}/dt = EXPRESSION"


def _advice(word: str, known: Collection[str], instead: Mapping[str, str], plural: str) -> str:
    """The end of a message."""
    word, names = _plain(word), {_plain(name): name for name in known}
    if word in instead and word not in names:
        return f"; {instead[word]}"
    meant = names.get(word) or names.get(_plain(_SYNONYMS.get(word, "")))
    slips = [name for plain, name in names.items() if _is_slip(word, plain)]
    if meant or len(slips) == 1:
        return f"; did you mean '{meant or slips[0]}'?"
    return f"; the {plural} are {', '.join(known)}"


def _plain(word: str) -> str:
    return word.lower().replace("_", "")


def _is_slip(word: str, name: str) -> bool:
    """Whether `word` is `name` with a letter dropped, doubled or swapped with the next.

    In a long name, a letter after the first may also be wrong or extra.
    """
    for i in range(len(name)):
        before, letter, after = name[:i], name[i], name[i + 1 :]
        if word in (before + 2 * letter + after, before + after[:1] + letter + after[1:]):
            return True
        if i and len(name) > 3 and word == before + after:
            return True
        is_long = i and len(name) >= _LONG
        if is_long and word[:i] == before and word[i + 1 :] in (after, letter + after):
            return True
    return False
