"""The model language's words, each with how it is written, from the language's own tables."""

from typing import Any

from smc_core.distributions import FAMILIES, MODIFIERS
from smc_core.language.arrays.functions import ARRAY_FUNCTIONS
from smc_core.language.arrays.joint import JOINT
from smc_core.language.operations import DISTRIBUTIONS, FUNCTION_NAMES, FUNCTIONS
from smc_core.language.parser import _FORMS

_BODIES = {"=": " = EXPR", "~": " ~ DIST", "": ""}
#: The words whose form no table holds.
_IRREGULAR = {
    "categorical": "categorical(p0, p1, ...)",
    "def": "def NAME(a, b) = EXPR",
    "factor": "factor EXPR",
    "interp": "interp(x, xs, ys)",
    "lookup": "lookup(table, i)",
    "mixture": "mixture(w1, DIST1, w2, DIST2, ...)",
    "prev": "prev(state)",
    "when": "when(condition, DIST)",
}


def vocabulary() -> dict[str, dict[str, str]]:
    """For statements, distributions and functions: each word, and its form."""
    tables: dict[str, Any] = {**FAMILIES, **JOINT, **ARRAY_FUNCTIONS, **FUNCTIONS}

    def call(name: str) -> str:
        if name in MODIFIERS:
            return f"{name}(DIST, {', '.join(MODIFIERS[name])})"
        more = ["..."] * getattr(tables.get(name), "variadic", False)
        return f"{name}({', '.join([*getattr(tables.get(name), 'arguments', ['...']), *more])})"

    return {
        "statements": {
            word: _IRREGULAR.get(word) or f"{word} NAME{_BODIES[forms[0]]}"
            for word, forms in _FORMS.items()
        },
        "distributions": {name: _IRREGULAR.get(name) or call(name) for name in DISTRIBUTIONS},
        "functions": {name: _IRREGULAR.get(name) or call(name) for name in sorted(FUNCTION_NAMES)},
    }
