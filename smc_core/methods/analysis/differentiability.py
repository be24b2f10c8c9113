"""Whether the likelihood can be maximised by its derivatives in the parameters.

The score is the mean derivative of the log densities (Fisher's identity), which needs derivative
and integral to commute. They do if each density is continuous in the parameter, with a bounded
slope between kinks. So `abs`, `min`, `max` and the index of a `lookup`, which interpolates, are
allowed. A jump is not, nor is a moving edge of a support: the derivative misses what changes there.
"""

from collections.abc import Iterable, Iterator, Mapping

from smc_core.distributions import Distribution, edges
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.nodes import Node, ordered, symbol, symbols
from smc_core.graph.pivots import zero_tests
from smc_core.language.model import Law, Model
from smc_core.methods.analysis.singular_draws import singular_draws

#: A statement's name, its distribution, and the value at which its density is taken.
Density = tuple[str, Distribution, Node]

_JUMPS = ("less", "less_equal", "equal", "floor", "mod")
#: The families whose support has no edge.
_EDGELESS = ("normal", "student_t", "laplace", "cauchy", "von_mises", "circular_t", "factor")


def obstacle(model: Model) -> str | None:
    """Why the online `score` and `online_em` do not apply to `model`, or None if they do.

    They follow the score of each new reading. So `init` does not matter, and every parameter must
    be in a later statement. A jump that is written inside a `lookup` index is let through: the
    table may close it, as one with equal ends does in `lookup(season, (t + phase) % 12)`.
    """
    laws = {**model.transition, **model.observations}
    if reason := _discrete(model):
        return reason
    used = symbols(*(node for law in laws.values() for node in _nodes(law)))
    for name in model.params:
        if name not in used:
            return (
                f"no state or observe statement reads '{name}', so readings cannot keep moving it"
            )
    densities = [(n, law, symbol(n)) for n, law in laws.items() if isinstance(law, Distribution)]
    return _not_smooth(model, laws, densities, inside_indices=False)


def whole_series_obstacle(model: Model, densities: Iterable[Density]) -> str | None:
    """Why the analyses `score` and `em` do not apply to `model`, or None if they do.

    They report a maximum with standard errors, so every statement counts, and every jump.
    `densities` are the factors of a path's density.
    """
    first = {f"init {name}": law for name, law in model.init.items()}
    laws = {**first, **model.transition, **model.observations}
    return _discrete(model) or _not_smooth(model, laws, densities, inside_indices=True)


def _discrete(model: Model) -> str | None:
    for name, prior in model.params.items():
        if not is_continuous(prior):
            return f"'{name}' is discrete, so the likelihood has no slope along it"
    return None


def _not_smooth(
    model: Model, laws: Mapping[str, Law], densities: Iterable[Density], inside_indices: bool
) -> str | None:
    places = [
        (statement, jump, "is compared or rounded")
        for statement, law in laws.items()
        for jump in _written_jumps(_nodes(law), inside_indices)
    ]
    places += [
        (statement, node, "is read by a draw of singular covariance")
        for statement, law in singular_draws(laws).items()
        for node in law.args
    ]
    places += [(name, *edge) for name, law, value in densities for edge in _edges(law, value)]
    for statement, node, fault in places:
        for name in sorted(symbols(node) & model.params.keys()):
            return f"'{name}' {fault} in '{statement}', so the likelihood is not smooth in it"
    return None


def _nodes(law: Law) -> list[Node]:
    return [law] if isinstance(law, Node) else law.nodes()


def _written_jumps(roots: list[Node], inside_indices: bool) -> list[Node]:
    """`jumps`, less the tests by which a covariance's factors allow for a variance of zero."""
    if not (found := jumps(roots, inside_indices)):
        return found
    nodes = ordered(roots)
    tests = {test for node in nodes for test in zero_tests(node)}
    own = {part for node in nodes if zero_tests(node) for part in (node, node.args[2])}
    tests -= {*roots, *(arg for node in nodes if node not in own for arg in node.args)}
    return [node for node in found if node not in tests]


def jumps(roots: list[Node], inside_indices: bool) -> list[Node]:
    """The operations at which `roots` can jump. A lookup's rounding of its index is not one."""
    nodes = ordered(roots)
    if not inside_indices:
        indices = set(ordered(node for node in nodes if node.op == "cell"))
        return [node for node in nodes if node.op in _JUMPS and node not in indices]
    # Nodes are shared, so a `floor` is harmless only if interpolation is the only way to it.
    reached = set(roots)
    for node in reversed(nodes):
        if node in reached and node.op != "cell":
            reached.update(_interpolated(node) or node.args)
    return [node for node in nodes if node.op in _JUMPS and node in reached]


def _interpolated(node: Node) -> tuple[Node, Node] | None:
    """(i, high - low) if `node` is a lookup's (i - floor(i)) * (high - low)."""
    for share, rise in (node.args, node.args[::-1]) if node.op == "mul" else ():
        if share.op == rise.op == "sub":
            index, below = share.args
            if below.op == "floor" and below.args[0] is index:
                cells = (each for each in ordered([rise]) if each.op == "cell")
                if below in ordered(cells):
                    return index, rise
    return None


def _edges(law: Distribution, value: Node) -> Iterator[tuple[Node, str]]:
    """What decides whether `value` is in the support of `law`, and the words for that."""
    for part in law.parts:
        yield from _edges(part, value)
    for bound in edges(law):
        yield bound, f"sets the range of a {law.name}"
    if not law.parts and law.name not in _EDGELESS:
        yield value, f"moves the edge of the support of the {law.name}"
