"""Decide when each node of a graph is computed, and with which instruction.

A program is a series of sections. Even ones run once, on what all particles share; odd ones
run on every tile of particles. Whatever needs all particles' values (a sum, say) waits for the
next even section, so a graph with no such node is one pass over the cloud.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from smc_core.graph import noise
from smc_core.graph.nodes import ONE, ZERO, Node, ordered
from smc_core.graph.routines import routine_of

#: Sums over particles: the instruction for a tile's partial sum, and the one that joins them.
_SUMS = {
    "dot": ("dot", "join_sum"),
    "largest": ("largest", "join_largest"),
    "mean": ("moments", "join_ratio"),
    "variance": ("moments", "join_ratio"),
}
#: How many of an operation's first arguments must be whole columns.
_WHOLE_COLUMNS = {"quantile": 3, "ancestors": 1, "gather": 1, "running_total": 2}


@dataclass(eq=False, slots=True)
class Value:
    """The result of one instruction, or a constant or a column that needs none."""

    op: str
    args: list["Value"]
    node: Node
    section: int
    #: Whether each particle has its own.
    varies: bool
    #: Whether it must be kept for all particles, not only for the current tile.
    whole: bool = False
    readers: list["Value"] = field(default_factory=list)


class Schedule:
    """The values behind `roots`, each after its arguments. `columns` names symbols that vary."""

    def __init__(self, roots: Sequence[Node], columns: Container[str]) -> None:
        self.values: list[Value] = []
        self._columns = columns
        self._known: dict[Node, Value] = {}
        self._inverses: dict[Node, Value] = {}
        self._shares: dict[tuple[str | Value, ...], Value] = {}
        nodes = ordered([ZERO, ONE, *roots])
        self._uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        for node in nodes:
            self._known[node] = self._lower(node)
        self.results = [self._known[root] for root in roots]
        self._prune()
        self._scale_exponentials()
        self._prune()
        self._delay()
        self._group()

    def _lower(self, node: Node) -> Value:
        op, args = node.op, [self._known[arg] for arg in node.args]
        if op in _SUMS:
            return self._over_particles(node, args)
        if op == "sum":
            return self._in_any_order(node, args)
        if op == "gather" and not args[0].varies:
            return args[0]
        if op in _WHOLE_COLUMNS:
            return self._on_columns(node, args)
        if op == "routine":
            return self._routine(node, args)
        if op == "result":
            varies = not routine_of(node.args[0]).is_shared
            return self._append(Value(op, args, node, args[0].section, varies, whole=varies))
        if op == "ratio":
            if args[0].varies and not args[1].varies:
                return self._add("mul", [args[0], self._inverse(node.args[1])], node)
            op = "div"
        if op in ("add", "sub"):
            for position in (1, 0) if op == "add" else (1,):
                product, other = args[position], args[1 - position]
                if (
                    self._fuses(product, node.args[position], "mul")
                    and product.varies >= other.varies
                ):
                    sd, z = product.args
                    if op == "add" and self._fuses(z, product.node.args[1], "normal"):
                        mean, factor = self._factors(other, node.args[1 - position])
                        return self._add("normal", [mean, sd, factor], z.node, varies=True)
                    return self._add("fma" if op == "add" else "fnma", [*product.args, other], node)
        if op == "where" and node.args[0].op == "less":
            low, high = node.args[0].args
            if low is ZERO and high.op == "guard" and high.args == (ONE, node.args[1]):
                return self._add("finite_or", args[1:], node)
            return self._add("where_less", [self._known[low], self._known[high], *args[1:]], node)
        if op == "normal":
            args = [self._known[ZERO], self._known[ONE], self._known[ONE]]
        if op == "exp":
            args = [*self._factors(args[0], node.args[0]), self._known[ONE]]
        if op == "symbol" and node.label in self._columns:
            return self._append(Value("column", [], node, -1, True, whole=True))
        return self._add(op, args, node, varies=op == "index" or op in noise.OPERATIONS)

    def _fuses(self, value: Value, node: Node, op: str) -> bool:
        """Whether `value` is just `node`, an `op` that only one other node reads."""
        return value.op == op and value.node is node and self._uses[node] == 1

    def _factors(self, value: Value, node: Node) -> list[Value]:
        """Two values whose product is `value`, for an instruction that multiplies them itself."""
        return [*value.args] if self._fuses(value, node, "mul") else [value, self._known[ONE]]

    def _scale_exponentials(self) -> None:
        """Let an exponential do the product that alone reads it. Sums have taken theirs by now."""
        results = set(self.results)
        for value in self.values:
            for power, factor in (value.args, value.args[::-1]) if value.op == "mul" else ():
                is_plain = power.op == "exp" and power.args[2] is self._known[ONE]
                if is_plain and power.varies and len(power.readers) == 1 and power not in results:
                    value.op, value.args = "exp", [*power.args[:2], factor]
                    break
        for value in self.values:
            value.readers.clear()

    def _over_particles(self, node: Node, args: list[Value]) -> Value:
        op, join = _SUMS[node.op]
        if op == "dot" and node.args[1] is ONE:
            args = [args[0], args[0]]  # The pass that sums the squares gives the plain sum too.
        if (op, *args) not in self._shares:
            self._shares[op, *args] = self._add(op, args, node, varies=True)
        share = self._shares[op, *args]
        share.varies = False
        return self._append(Value(join, [share], node, share.section + 1, False))

    def _in_any_order(self, node: Node, terms: list[Value]) -> Value:
        """Shared terms are added once, and each product is fused into the running sum."""
        running, *rest = sorted(terms, key=lambda term: term.varies)
        for term in rest:
            if term.op != "mul":
                running = self._add("add", [running, term], node)
                continue
            factor, other = term.args
            if other.op == "mul" and other.args[0] is other.args[1]:
                running = self._add("add_square", [other.args[0], factor, running], node)
            else:
                running = self._add("fma", [factor, other, running], node)
        return running

    def _on_columns(self, node: Node, args: list[Value]) -> Value:
        count = _WHOLE_COLUMNS[node.op]
        for position, arg in enumerate(args[:count]):
            args[position] = arg if arg.varies else self._add("copy", [arg], arg.node, varies=True)
            args[position].whole = True
        ready = max(arg.section + arg.section % 2 for arg in args[:count])
        if node.op == "gather":
            return self._append(Value("gather", args, node, max(ready, args[1].section) | 1, True))
        varies = node.op in ("ancestors", "running_total")
        return self._append(Value(node.op, args, node, ready, varies, whole=varies))

    def _routine(self, node: Node, args: list[Value]) -> Value:
        """It runs once, on whole columns and shared numbers, and its results are such too."""
        for arg in args:
            arg.whole = arg.varies
        ready = max(arg.section + arg.section % 2 for arg in args)
        return self._append(Value("routine", args, node, ready, True, whole=True))

    def _inverse(self, node: Node) -> Value:
        if node not in self._inverses:
            self._inverses[node] = self._add("div", [self._known[ONE], self._known[node]], node)
        return self._inverses[node]

    def _add(self, op: str, args: list[Value], node: Node, varies: bool = False) -> Value:
        section = 0
        for arg in args:
            section = max(section, arg.section)
            varies = varies or arg.varies
        return self._append(Value(op, args, node, section | varies, varies))

    def _append(self, value: Value) -> Value:
        self.values.append(value)
        return value

    def _prune(self) -> None:
        """Drop the products that were fused away, and tell each value who reads it."""
        wanted = set(self.results)
        for value in reversed(self.values):
            if value in wanted:
                for arg in value.args:
                    wanted.add(arg)
                    arg.readers.append(value)
        self.values = [value for value in self.values if value in wanted]

    def _delay(self) -> None:
        """Compute a particle's own values as late as possible, so that few outlive their tile."""
        results = set(self.results)
        for value in reversed(self.values):
            if value.varies and not value.whole and value not in results:
                value.section = min(reader.section for reader in value.readers)
                value.whole = any(reader.section > value.section for reader in value.readers)
            elif value.varies:
                value.whole = True

    def _group(self) -> None:
        """Order the first section so that like operations come in runs.

        There an instruction does so little that the jump to its code is a third of its cost,
        unless the processor foresees the jump, as it does within a run.
        """
        first = [value for value in self.values if value.section == 0]
        lacking = {value: sum(arg.section == 0 for arg in value.args) for value in first}
        ready: defaultdict[str, list[Value]] = defaultdict(list)
        for value in first:
            if not lacking[value]:
                ready[value.op].append(value)
        ordered_values: list[Value] = []
        while ready:
            op = max(ready, key=lambda each: len(ready[each]))
            for value in ready[op]:  # The list grows as it is read.
                ordered_values.append(value)
                for reader in value.readers:
                    if reader in lacking:
                        lacking[reader] -= 1
                        if not lacking[reader]:
                            ready[reader.op].append(reader)
            del ready[op]
        self.values = ordered_values + [value for value in self.values if value not in lacking]
