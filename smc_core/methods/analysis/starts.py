"""A state's random start as a parameter.

`init x ~ law` becomes the parameter `init(x) ~ law` and the formula `init x = init(x)`. The joint
law of the states and the readings is the same, but given the parameters a noiseless state is then
known, and a linear-Gaussian one is normal whatever its start's law. The one difference is that a
restart from `init` goes back to the same start, where the model as written draws a new one.
"""

import itertools
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache

from smc_core.distributions import Distribution
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.nodes import Node, substitute, symbol, symbols
from smc_core.language.model import Model
from smc_core.methods.analysis.noiseless import noiseless

#: Sets of starts that are tried in order of size, before settling for one with none to spare.
_MOST_TRIALS = 64


def start_of(state: str) -> str:
    """The name of the parameter, which no model's text can declare."""
    return f"init({state})"


def _priors(
    model: Model, states: Collection[str]
) -> tuple[dict[str, Distribution], dict[str, str]]:
    """The prior of each of `states` whose start can be a parameter, and why each other's cannot."""
    known: dict[str, Node] = {}
    priors: dict[str, Distribution] = {}
    obstacles = dict.fromkeys(states, "it is not a state with a random `init`")
    for name, law in model.init.items():
        if isinstance(law, Node):
            known[name] = substitute(law, known)
        elif name in states:
            prior = law.map(lambda node: substitute(node, known))
            if others := symbols(*prior.nodes()) - {*model.params, *map(start_of, priors)}:
                obstacles[name] = f"its `init` reads '{min(others)}', which a prior cannot"
            elif not is_continuous(prior):
                obstacles[name] = "its `init` is not continuous"
            else:
                priors[name], known[name] = prior, symbol(start_of(name))
                del obstacles[name]
    return priors, obstacles


def starts_as_parameters(model: Model, states: Collection[str]) -> tuple[Model, tuple[str, ...]]:
    """The model with the starts of `states` after its parameters, and their names there.

    Raises `ValueError` if one of them cannot be a parameter.
    """
    priors, obstacles = _priors(model, states)
    for name, why in obstacles.items():
        raise ValueError(f"the start of '{name}' cannot be a parameter: {why}")
    params = {start_of(name): prior for name, prior in priors.items()}
    init = model.init | {name: symbol(start_of(name)) for name in priors}
    return replace(model, params=model.params | params, init=init), tuple(params)


def fewest_starts(
    model: Model, suffices: Callable[[Model], bool], only_noiseless: bool = False
) -> tuple[str, ...] | None:
    """The fewest states whose starts, as parameters, give a model that `suffices`; or None.

    `suffices` asks for a noise-free filter, which one more start never takes away. With
    `only_noiseless`, a state may be chosen only if no random draw reaches it after the starts.
    If `_MOST_TRIALS` sets do not settle it, the result has no start to spare, though a different
    set may be smaller.
    """
    priors = _priors(model, model.states)[0]
    if only_noiseless:
        priors = _priors(model, noiseless(starts_as_parameters(model, priors)[0]))[0]

    @cache
    def works(states: frozenset[str]) -> bool:
        return not _priors(model, states)[1] and suffices(starts_as_parameters(model, states)[0])

    def in_order(states: frozenset[str]) -> tuple[str, ...]:
        return tuple(name for name in priors if name in states)

    every = frozenset(priors)
    # No noise-free filter integrates out a start with any other law.
    needed = frozenset(n for n, law in priors.items() if law.name not in ("normal", "lognormal"))
    for states in (frozenset[str](), needed):
        if works(states):
            return in_order(states)
    if not works(every):
        return None

    def without(states: frozenset[str], name: str) -> frozenset[str]:
        """`states` less `name`, and less those whose priors read its start."""
        return frozenset(_priors(model, states - {name})[0])

    needed |= {name for name in in_order(every - needed) if not works(without(every, name))}
    optional = in_order(every - needed)
    subsets = (s for n in range(len(optional) + 1) for s in itertools.combinations(optional, n))
    for subset in itertools.islice(subsets, _MOST_TRIALS):
        if works(needed.union(subset)):
            return in_order(needed.union(subset))
    for name in reversed(optional):
        if works(without(every, name)):
            every = without(every, name)
    return in_order(every)
