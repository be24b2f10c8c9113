"""Find what a filter can do exactly: integrate out, sum over, or draw after the reading."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from smc_core.distributions import Distribution
from smc_core.graph.nodes import ONE, Node, symbol, symbols
from smc_core.graph.noise import is_random
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.linear_system import (
    LARGEST_GROUP,
    MOST_IN_MATRICES,
    LinearSystem,
    is_quicker_on_matrices,
    large_system,
    linear_system,
)
from smc_core.methods.filters.delayed_sampling import Walk
from smc_core.methods.filters.matrix_kalman import MatrixKalman
from smc_core.methods.filters.state_mover import StateMover, Strategy, outcomes
from smc_core.methods.interface import Mover, Phase

#: Summing repeats a step's work once for each combination of outcomes.
MAX_BRANCHES = 12

#: When a model that is all linear and normal runs on whole matrices.
Matrices = Literal["never", "if large", "always"]


@dataclass(frozen=True)
class FilterAnalysis:
    strategy: Strategy
    #: Whether any draw takes the reading into account.
    informed: bool
    #: Whether a particle's step involves any chance.
    random: bool
    #: For each state that must be sampled, why.
    obstacles: dict[str, str]
    #: The model's matrices, if the states are all integrated out on them.
    system: LinearSystem | None = None
    #: A plan's sentences on what was given up at a limit.
    limits: tuple[str, ...] = ()

    def mover(self, model: Model, lag: int = 0) -> Mover:
        if self.system:
            return MatrixKalman(model, self.system, lag)
        return StateMover(model, self.strategy, lag)


def matrices_for(model: Model) -> Matrices:
    """For a new plan. A stored one keeps the recursion that it names."""
    return "always" if is_quicker_on_matrices(model) else "if large"


def _summable(model: Model, skip: Iterable[str]) -> tuple[tuple[str, ...], list[str]]:
    """What is summed over, and what would be but for `MAX_BRANCHES`.

    Mixtures that hide a normal reading of the state come first: they block the most.
    """
    chosen, left, branches = [], [], 1
    moving = {
        name for name, law in model.transition.items() if not isinstance(law, Distribution)
    } | {name for name, law in model.transition.items() if _normal_parts(law)}
    for name, law in (model.observations | model.transition).items():
        if isinstance(law, Node) or name in skip:
            continue
        if name in model.observations:
            useful = any(moving & symbols(part.args[0]) for part in _normal_parts(law))
        else:
            useful = not law.parts or bool(_normal_parts(law))
        count = max(outcomes(law), outcomes(model.init.get(name, law)))
        if useful and outcomes(law) > 1 and branches * count <= MAX_BRANCHES:
            chosen.append(name)
            branches *= count
        elif useful and outcomes(law) > 1:
            left.append(name)
    return tuple(chosen), left


def _normal_parts(law: Distribution | Node) -> list[Distribution]:
    return [] if isinstance(law, Node) else [p for p in law.parts or (law,) if p.name == "normal"]


def _trial_walks(model: Model, strategy: Strategy) -> Iterator[Walk]:
    mover = StateMover(model, strategy)
    cloud = {name: symbol(name) for name in (*mover.start(), *model.params)}
    for phase in Phase:
        yield from mover.walks(cloud, phase, dict.fromkeys(model.observations, ONE))


def connected(order: list[str], links: Iterable[set[str]]) -> tuple[tuple[str, ...], ...]:
    """`order` in the groups that `links` connect."""
    groups = {name: {name} for name in order}
    for link in links:
        joined = set().union(*(groups[name] for name in link if name in groups))
        groups.update(dict.fromkeys(joined, joined))
    return tuple({tuple(n for n in order if n in groups[name]): None for name in order})


def _links(walk: Walk, states: list[str]) -> Iterable[set[str]]:
    sharing: dict[str, set[str]] = {}
    for name in states:
        for source in walk.normals[name].loadings if name in walk.normals else ():
            sharing.setdefault(source, set()).add(name)
    return sharing.values()


def find(
    model: Model,
    integrate: bool,
    needed: Iterable[str] = (),
    proposed: Iterable[str] = (),
    matrices: Matrices = "if large",
) -> FilterAnalysis:
    """The most that can be done exactly, when the variables in `needed` must have values.

    Where `matrices` are not used, every recursion is one that a graph can hold.
    """
    proposed, needed = tuple(proposed), frozenset(needed)
    may_use = matrices != "never" and integrate and not (needed or proposed)
    if may_use and (system := (linear_system if matrices == "always" else large_system)(model)):
        return FilterAnalysis(Strategy(True, (system.states,)), True, False, {}, system)
    summed, unsummed = _summable(model, proposed)
    strategy, limits = Strategy(True, (), summed, proposed, needed), []
    if unsummed:
        limits.append(
            f"The outcomes of {_some(unsummed)} are not summed over, since the limit is "
            f"{MAX_BRANCHES} combinations."
        )
    obstacles = dict.fromkeys(needed, "a parameter's statistics need its value")
    obstacles |= dict.fromkeys(proposed, "it is drawn from a proposal")
    for name in model.states:
        if previous(name) in needed:
            obstacles[name] = obstacles[previous(name)]
        law = model.transition[name]
        if isinstance(law, Distribution) and not _normal_parts(law):
            obstacles[name] = f"its transition is {law.name}, not normal"
    obstacles = {name: obstacles[name] for name in model.states if name in obstacles}
    whole = linear_system(model) if integrate and len(model.states) > MOST_IN_MATRICES else None
    if whole and not whole.fits_in_graph():
        obstacles |= dict.fromkeys(whole.states, _one_of(whole.states))
        limits.append(_too_many(whole.states))
    # Grow the groups from nothing: a state joins when normal noise first reaches it. When one
    # turns out to need a value, start again without it.
    while True:
        candidates = [name for name in model.states if integrate and name not in obstacles]
        mover = StateMover(model, strategy)
        walks = list(_trial_walks(model, strategy))
        forced = {name: by for walk in walks for name, by in walk.forced.items()}
        blocked = {
            name: f"'{by}' depends on it in a way that is not linear and normal"
            for name in candidates
            if (by := forced.get(name) or forced.get(previous(name)))
        }
        if blocked:
            obstacles |= blocked
            strategy = replace(strategy, groups=())
            continue
        reached = [name for name in candidates if name in mover.bases or name in forced]
        links = [set(group) for group in strategy.groups]
        groups = connected(reached, links + [s for walk in walks for s in _links(walk, reached)])
        if sum(len(group) ** 3 for group in groups) > LARGEST_GROUP**3:
            largest = max(groups, key=len)
            obstacles |= dict.fromkeys(largest, _one_of(largest))
            limits.append(_too_many(largest))
            groups = ()
        elif groups == strategy.groups:
            break
        strategy = replace(strategy, groups=groups)
    results = [walk.witness([*model.transition]) for walk in walks]
    hidden = [name for name in strategy.summed if name in model.transition]
    informed = bool(proposed or hidden) or any(walk.informed for walk in walks)
    if not informed and not strategy.groups:
        strategy = Strategy()
    random = bool(strategy.summed) or is_random(*results)
    return FilterAnalysis(strategy, informed, random, obstacles, limits=tuple(limits))


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:3])
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown


def _one_of(states: Sequence[str]) -> str:
    return f"it is one of {len(states)} linked states, too many for a Kalman recursion"


def _too_many(states: Sequence[str]) -> str:
    return (
        f"The linked linear states {_some(states)} are sampled, not integrated out, so estimates "
        f"and `loglik` may be far off. The limit is {MOST_IN_MATRICES} states if the whole model "
        f"is linear and normal, and {LARGEST_GROUP} if anything else is sampled."
    )
