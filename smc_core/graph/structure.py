"""How an expression depends on chosen symbols, however it is spelled."""

from collections.abc import Container, Iterator

from smc_core.graph.functions import equal, where
from smc_core.graph.nodes import ONE, ZERO, Node, ordered, rebuild, symbols

Slopes = dict[str, Node]


class NotLinearError(Exception):
    """An expression is not affine. Holding `names` fixed would remove this obstacle."""

    def __init__(self, names: Slopes) -> None:
        self.names = list(names)


def slopes(root: Node, names: Container[str]) -> Slopes:
    """The coefficient of each of `names` in `root`, which must be affine in them together."""
    found: dict[Node, Slopes] = {}
    for node in ordered([root]):
        if node.op == "symbol" and node.label in names:
            found[node] = {node.label: ONE}
        elif any(arg in found for arg in node.args):
            found[node] = _combine(node, [found.get(arg, {}) for arg in node.args])
    return {name: slope for name, slope in found.get(root, {}).items() if slope is not ZERO}


def _combine(node: Node, parts: list[Slopes]) -> Slopes:
    names = {name: slope for part in parts for name, slope in part.items()}
    a, b = parts[0], parts[-1]
    if node.op in ("add", "sub"):
        return {name: rebuild(node, (a.get(name, ZERO), b.get(name, ZERO))) for name in names}
    if node.op == "mul" and a and b:
        raise NotLinearError(min(a, b, key=len))
    if node.op == "mul" and b:
        return {name: node.args[0] * slope for name, slope in b.items()}
    if node.op in ("mul", "div", "ratio"):
        if b:
            raise NotLinearError(b)
        return {name: rebuild(node, (slope, node.args[1])) for name, slope in a.items()}
    if node.op == "where":
        if a:
            raise NotLinearError(a)
        return {
            name: where(node.args[0], parts[1].get(name, ZERO), b.get(name, ZERO)) for name in names
        }
    raise NotLinearError(names)


def power(root: Node, name: str) -> float | None:
    """k, if `root` is the positive symbol `name` to the power k times something free of it."""
    powers: dict[Node, float | None] = {}
    for node in ordered([root]):
        inner = [powers[arg] for arg in node.args]
        known = [each for each in inner if each is not None]
        if node.op == "symbol":
            powers[node] = float(node.label == name)
        else:
            powers[node] = _power_of(node, known) if len(known) == len(inner) else None
    return powers[root]


def _power_of(node: Node, inner: list[float]) -> float | None:
    match node.op:
        case _ if not any(inner):
            return 0.0
        case "mul":
            return inner[0] + inner[1]
        case "div" | "ratio":
            return inner[0] - inner[1]
        case "sqrt":
            return inner[0] / 2
        case "abs":
            return inner[0]
        case "pow" if node.args[1].is_constant:
            return inner[0] * node.args[1].value
        case "add" | "sub" | "hypot" if inner[0] == inner[1]:
            return inner[0]
        case "where" if inner[0] == 0 and inner[1] == inner[2]:
            return inner[1]
    return None


def cases(root: Node, names: set[str]) -> Iterator[tuple[Node, Node]]:
    """Split `root` at the outer `where`s that choose between uses of `names`.

    Yields (1 where the case applies and 0 elsewhere, its expression).
    """
    pending = [(ONE, root)]
    while pending:
        applies, node = pending.pop()
        if node.op == "where" and names & symbols(node) and not names & symbols(node.args[0]):
            otherwise = equal(node.args[0], 0)
            pending += [(applies * otherwise, node.args[2])]
            pending += [(applies * (1 - otherwise), node.args[1])]
        else:
            yield applies, node
