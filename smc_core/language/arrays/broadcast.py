"""Comprehensions that can be translated at once, with their variable standing for all the items."""

from collections.abc import Container

from smc_core.language.syntax import Term


def is_elementwise(term: Term, variable: str, functions: Container[str]) -> bool:
    """Whether `term`, which is a number for each item, gives those numbers for a vector of them.

    `functions` are those that apply to each element.
    """
    reading = [arg for arg in term.args if variable in arg.names()]
    if not reading:
        return True
    if term.kind == "index":
        # Of several indices, only one may be a vector.
        fits = reading[0] is not term.args[0] and len(reading) == 1
    elif term.kind == "call":
        # One argument of `min` or `max` is an array to be reduced.
        is_reduction = term.token.text in ("min", "max") and len(term.args) == 1
        fits = term.token.text in functions and not is_reduction
    else:
        fits = term.kind in ("chain", "prefix") and all(s.text != "@" for s in term.operators)
    return fits and all(is_elementwise(arg, variable, functions) for arg in reading)
