"""The joint configurations that a model's finite states can reach, and the ways between them.

Statements are run on constants: each random one branches into its outcomes, and constant folding
gives the formulas' values. A variable is summed out as soon as no later statement reads it, so
independent chains cost the sum of their transition matrices, not the product.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from smc_core.distributions import Distribution
from smc_core.distributions.choices import Categorical
from smc_core.distributions.terms import complement, log_complement, provided
from smc_core.graph.functions import equal, log
from smc_core.graph.nodes import (
    FOLDS,
    ONE,
    ZERO,
    Node,
    constant,
    ordered,
    rebuild,
    substitute,
    symbols,
)
from smc_core.language.model import Law, Model, previous
from smc_core.methods.analysis.noiseless import noiseless

MAX_CONFIGURATIONS = 64
#: The most branches that one statement may make, over all that came before it in a step.
_MOST_BRANCHES = 4 * MAX_CONFIGURATIONS**2

#: A value for each finite state: a constant, or a formula that is the same on every path to it.
Configuration = tuple[Node, ...]


class NotFiniteError(Exception):
    """Why a model's states cannot be enumerated."""


class Chance(NamedTuple):
    """The probability factor * exp(exponent). A `factor` that is NaN counts as 0."""

    factor: Node = ONE
    exponent: Node = ZERO

    def times(self, other: "Chance") -> "Chance":
        return Chance(self.factor * other.factor, self.exponent + other.exponent)


@dataclass(frozen=True)
class FiniteStates:
    model: Model
    #: The states that a configuration gives values to. The others are noiseless.
    names: tuple[str, ...]
    configurations: tuple[Configuration, ...] = ()

    def advance(
        self,
        laws: Mapping[str, Law],
        before: Mapping[Configuration, Chance],
        add: Callable[[list[Chance]], Chance],
        bind: Callable[[Node], Node] = lambda node: node,
    ) -> dict[Configuration, Chance]:
        """The chance of each configuration after `laws`, from that of each one `before` them.

        Before `init` there is only the empty configuration. `add` sums the paths that meet, and
        `bind` gives values to the parameters and noiseless states that a probability reads.
        """
        steady = set(self.model.states) - set(self.names)
        statements = [(name, law) for name, law in laws.items() if name not in steady]
        reads = [_reads(law) for _, law in statements]
        held = [previous(name) for name in self.names][: len(next(iter(before), ()))]
        paths = dict(before)

        @cache
        def branches(name: str, law: Law) -> list[tuple[Node, Chance]]:
            return [(value, Chance(*map(bind, chance))) for value, chance in _outcomes(name, law)]

        for position, (name, law) in enumerate(statements):
            wanted = set(self.names).union(*reads[position + 1 :])
            kept = [each for each in (*held, name) if each in wanted]
            meeting: dict[Configuration, list[Chance]] = {}
            count = 0
            for values, chance in paths.items():
                known = dict(zip(held, values, strict=True))
                for value, own in branches(name, _given(law, known)):
                    known[name] = value
                    key = tuple(known[each] for each in kept)
                    meeting.setdefault(key, []).append(chance.times(own))
                    count += 1
                if count > _MOST_BRANCHES:
                    raise NotFiniteError(
                        f"a step has over {_MOST_BRANCHES:,} joint outcomes by the time of '{name}'"
                    )
            held, paths = kept, {key: add(chances) for key, chances in meeting.items()}
        order = [held.index(name) for name in self.names]
        return {tuple(values[i] for i in order): chance for values, chance in paths.items()}


def find_finite_states(model: Model) -> FiniteStates:
    """Every configuration that `init` and any number of transitions reach, in a fixed order.

    Raises `NotFiniteError` as soon as there are more than `MAX_CONFIGURATIONS`.
    """
    steady = noiseless(model)
    if len(steady) == len(model.states):
        raise NotFiniteError("it has no random state")
    try:
        return _reachable(model, tuple(name for name in model.states if name not in steady))
    except NotFiniteError as obstacle:
        if not steady:
            raise
        # A noiseless state that cycles may be what keeps another one finite.
        try:
            return _reachable(model, model.states)
        except NotFiniteError:
            raise obstacle from None


def _reachable(model: Model, names: tuple[str, ...]) -> FiniteStates:
    chain, found = FiniteStates(model, names), dict[Configuration, Chance]()
    carried = set().union(*map(_reads, model.transition.values()))
    laws, fresh = model.init, dict[Configuration, Chance]({(): Chance()})
    while fresh:
        reached = chain.advance(laws, fresh, lambda _: Chance(), lambda _: ONE)
        laws, fresh = model.transition, {each: Chance() for each in reached if each not in found}
        found |= fresh
        if len(found) > MAX_CONFIGURATIONS:
            widest = max(names, key=lambda n: len({each[names.index(n)] for each in found}))
            raise NotFiniteError(
                f"its states reach more than {MAX_CONFIGURATIONS} joint configurations, "
                f"and '{widest}' has the most values"
            )
        for configuration in fresh:
            for name, value in zip(names, configuration, strict=True):
                if previous(name) in carried and (moving := symbols(value) - model.params.keys()):
                    raise NotFiniteError(
                        f"'{name}' carries on a value that depends on '{min(moving)}', "
                        "so its values cannot be listed"
                    )
    return FiniteStates(model, names, tuple(found))


def _reads(law: Law) -> set[str]:
    return symbols(law) if isinstance(law, Node) else symbols(*law.nodes())


def _given(law: Law, known: Mapping[str, Node]) -> Law:
    if isinstance(law, Node):
        return substitute(law, known)
    return law.map(lambda node: substitute(node, known))


def _outcomes(name: str, law: Law) -> Iterator[tuple[Node, Chance]]:
    """The values that are not plainly impossible or invalid, each with its chance."""
    if isinstance(law, Node):
        every = [(value, Chance(applies)) for value, applies in _cases(law).items()]
    else:
        every = _draws(name, law)
    for value, (factor, exponent) in every:
        impossible = factor.is_constant and not factor.value > 0
        impossible |= exponent.is_constant and not math.isfinite(exponent.value)
        if not impossible and (math.isfinite(value.value) or not value.is_constant):
            yield value, Chance(factor, exponent)


def _draws(name: str, law: Distribution) -> list[tuple[Node, Chance]]:
    if law.name in ("categorical", "mixture"):
        shares = list(map(Chance, Categorical(*law.args).probabilities()))
        if not law.parts:
            return [(constant(k), share) for k, share in enumerate(shares)]
        return [
            (value, share.times(chance))
            for share, part in zip(shares, law.parts, strict=True)
            for value, chance in _draws(name, part)
        ]
    if law.name not in ("bernoulli", "binomial"):
        raise NotFiniteError(
            f"'{name}' is drawn from {law.name}, which has no finite set of values"
        )
    p = law.args[-1]
    valid = (p >= 0) * (p <= ONE)
    if law.name == "bernoulli":
        return [(ZERO, Chance(provided(valid, complement(p)))), (ONE, Chance(provided(valid, p)))]
    draws = []
    for trials, applies in _cases(law.args[0]).items():
        if not trials.is_constant or trials.value >= MAX_CONFIGURATIONS:
            raise NotFiniteError(
                f"the binomial's trials for '{name}' are not known to stay below "
                f"{MAX_CONFIGURATIONS}"
            )
        n = int(trials.value) if trials.value % 1 == 0 else -1
        if n == 0:  # Zero trials give zero whatever p is.
            draws.append((ZERO, Chance(applies)))
            continue
        for k in range(n + 1):
            exponent = k * log(p) + (n - k) * log_complement(p)
            chance = Chance(provided(valid, applies * math.comb(n, k)), exponent)
            if -300 < exponent.value <= 0:
                chance = Chance(chance.factor * math.exp(exponent.value))
            draws.append((constant(k), chance))
    return draws


def _cases(root: Node) -> dict[Node, Node]:
    """The constants that `root` chooses among by conditions, each with 1 where it is chosen.

    If it is no such choice, its one case is itself.
    """
    found: dict[Node, dict[Node, Node]] = {}
    for node in ordered([root]):
        parts = [found.get(arg, {}) for arg in node.args]
        options: list[tuple[Node, Node]] = []
        if node.is_constant:
            options = [(node, ONE)]
        elif node.op in ("less", "less_equal", "equal"):
            options = [(ZERO, 1 - node), (ONE, node)]
        elif node.op == "where" and parts[1] and parts[2]:
            otherwise = equal(node.args[0], 0)
            options = [(value, (1 - otherwise) * applies) for value, applies in parts[1].items()]
            options += [(value, otherwise * applies) for value, applies in parts[2].items()]
        elif node.op in FOLDS and math.prod(map(len, parts)) <= MAX_CONFIGURATIONS:
            for choice in itertools.product(*parts):
                pairs = zip(parts, choice, strict=True)
                applies = math.prod((part[value] for part, value in pairs), start=ONE)
                options.append((rebuild(node, choice), applies))
        cases = found[node] = {}
        for value, applies in options:
            cases[value] = cases.get(value, ZERO) + applies
    return found[root] or {root: ONE}
