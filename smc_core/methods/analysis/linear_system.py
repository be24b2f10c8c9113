"""Read a linear-Gaussian model's matrices off its graph, however its formulas are spelled.

    x_1 = B_1 e + c_1,    x_t = A x_(t-1) + B e + c,    y_t = H x_t + d + sd * e'

for independent standard normal e and e'. An entry is a number, or a node that reads parameters,
inputs, the time, memories, other channels and the states that no noise reaches. One pass over the
graph finds them all, so the time is in proportion to the model's size.
"""

import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import add, attrgetter, sub
from typing import Any

from smc_core.graph.functions import guard, nonnegative, where
from smc_core.graph.nodes import (
    ONE,
    Combination,
    Node,
    Operand,
    as_node,
    operands,
    ordered,
    rebuild,
)
from smc_core.language.model import Law, Model, previous
from smc_core.methods.analysis.noiseless import noiseless

#: An affine function. With n states, key j < n is state j, n + s is source s, and `OFFSET` is 1.
Form = dict[int, Operand]
OFFSET = -1

#: A recursion that is written out as a graph takes about a second to compile for this many linked
#: states, and the time grows with the cube.
MOST_IN_GRAPH = 16
#: With one particle, a graph is about as quick as matrices for two pairs of linked states, which
#: cost what this many would. For three linked ones it takes two or three times as long.
MOST_QUICK_IN_GRAPH = 2.6
#: So it does if channels read the states more often than this.
_FEW_READS = 6
#: A graph takes over half a second to compile if its states, times the entries of its matrices, are
#: more than this. Eight dense states are; and a step is then no quicker, however many particles.
_MOST_DENSE_IN_GRAPH = 1000
#: A graph holds no more, even where matrices cannot serve.
LARGEST_GROUP = 60
#: The most states in matrices. A dense step then takes some tens of milliseconds.
MOST_IN_MATRICES = 500


class _NotLinearError(Exception):
    pass


@dataclass(frozen=True)
class LinearSystem:
    states: tuple[str, ...]
    #: The states that no noise reaches. They may follow any formula.
    known: tuple[str, ...]
    #: Each state at the first reading, and after a transition.
    first: list[Form]
    later: list[Form]
    #: Each channel. Its one source is its own noise.
    channels: list[Form]
    #: Each channel before any is read, if some are conditional on others.
    marginals: list[Form]

    def sources(self, forms: Iterable[Form]) -> int:
        n = len(self.states)
        return max([n - 1, *(max(form, default=0) for form in forms)]) + 1 - n

    def fits_in_graph(self, most: float = LARGEST_GROUP) -> bool:
        """Whether a graph of its recursion is no larger than one of `most` linked states."""
        return sum(size**3 for size in self._group_sizes) <= most**3

    @cached_property
    def _group_sizes(self) -> list[int]:
        """The sizes of the sets of states that are independent of each other."""
        n, rows = len(self.states), range(len(self.states))
        shift = self.sources(self.first)
        links = [{i, *self.first[i]} for i in rows]
        links += [{i, *(key + shift * (key >= n) for key in self.later[i])} for i in rows]
        links += [{key for key in form if key < n} for form in self.channels]
        groups: list[set[int]] = []
        for link in links:
            link.discard(OFFSET)
            apart = [group for group in groups if group.isdisjoint(link)]
            groups = [*apart, link.union(*(g for g in groups if not g.isdisjoint(link)))]
        return [sum(key < n for key in group) for group in groups]


_FOUND: weakref.WeakKeyDictionary[Model, LinearSystem | None] = weakref.WeakKeyDictionary()


def linear_system(model: Model) -> LinearSystem | None:
    """The model's matrices, if everything that is random in it is linear and normal."""
    if model not in _FOUND:
        try:
            _FOUND[model] = _read(model)
        except _NotLinearError:
            _FOUND[model] = None
    return _FOUND[model]


def large_system(model: Model) -> LinearSystem | None:
    """`linear_system`, if it is too large for a graph and small enough for matrices."""
    system = linear_system(model) if len(model.states) > MOST_IN_GRAPH else None
    if not system or len(system.states) > MOST_IN_MATRICES or system.fits_in_graph(MOST_IN_GRAPH):
        return None
    return system


def _mostly_linked(model: Model) -> LinearSystem | None:
    """`linear_system`, unless it is so small, or its states fall into so many separate groups, that
    a graph is as quick. Four groups of one size cost it about what their whole costs on matrices.
    """
    is_tiny = (n := len(model.states)) <= MOST_QUICK_IN_GRAPH
    system = None if is_tiny and n * len(model.observations) <= _FEW_READS else linear_system(model)
    if not system or (n := len(system.states)) > MOST_IN_MATRICES:
        return None
    reads = sum(0 <= key < n for form in system.channels for key in form)
    is_small = reads <= _FEW_READS and system.fits_in_graph(MOST_QUICK_IN_GRAPH)
    return None if is_small or system.fits_in_graph(n / 15 ** (1 / 3)) else system


def is_dense(model: Model) -> bool:
    """Whether a graph of this model's Kalman recursion would be slow to compile, large or not."""
    if not (system := _mostly_linked(model)):
        return False
    # In a graph, each channel adds a source that all the later ones must allow for.
    entries = sum(map(len, (*system.later, *system.channels))) + 2 * len(system.channels) ** 2
    return len(system.states) * entries > _MOST_DENSE_IN_GRAPH


def is_quicker_on_matrices(model: Model) -> bool:
    """With unknown parameters a graph mostly wins, since many particles share each instruction."""
    return is_dense(model) if model.params else bool(_mostly_linked(model))


def _read(model: Model) -> LinearSystem | None:
    laws = (*model.init.values(), *model.transition.values(), *model.observations.values())
    if model.change_points or any(not isinstance(x, Node) and x.name != "normal" for x in laws):
        return None
    known = noiseless(model)
    states = tuple(name for name in model.states if name not in known)
    if not states:
        return None
    n = len(states)

    def without_known(statements: Mapping[str, Law]) -> dict[str, Law]:
        return {name: law for name, law in statements.items() if name not in known}

    first = _run(without_known(model.init), {}, n)
    later = _run(without_known(model.transition), _units(map(previous, states)), n)
    unread = {name: model.marginal(name, law) for name, law in model.observations.items()}
    channels, marginals = (
        list(_run(laws, _units(states), n, are_channels=True).values())
        for laws in (model.observations, unread if model.conditions else {})
    )
    return LinearSystem(
        states,
        known,
        [first[name] for name in states],
        [later[name] for name in states],
        channels,
        marginals,
    )


def _units(names: Iterable[str]) -> dict[str, Form]:
    return {name: {j: 1.0} for j, name in enumerate(names)}


def _run(
    statements: Mapping[str, Law], variables: dict[str, Form], n: int, are_channels: bool = False
) -> dict[str, Form]:
    """The form of each statement. A later one may read an earlier one, but a channel is a value."""
    pairs = [(law, ONE) if isinstance(law, Node) else law.args for law in statements.values()]
    forms = _Forms([node for pair in pairs for node in pair], variables)
    found, source = {}, n
    for (name, law), (mean, sd) in zip(statements.items(), pairs, strict=True):
        form, noise = forms.of(mean), forms.of(sd)
        if noise.keys() - {OFFSET}:
            raise _NotLinearError
        if not isinstance(law, Node) and (are_channels or sd.value != 0):
            form[source] = _plain(nonnegative(noise.get(OFFSET, 0.0)))
            source += not are_channels
        found[name] = form
        if not are_channels:
            variables[name] = form
    return found


def affine_parts(root: Node, states: Sequence[str]) -> dict[Node, Form]:
    """The largest parts of `root` that are affine in `states`, and their forms."""
    forms, parts = _Forms([root], _units(states), is_whole=False), {}
    forms.of(root)
    pending, seen = [root], {root}
    while pending:
        node = pending.pop()
        if node in forms.known:
            parts[node] = forms.known[node]
        elif node in forms.others:
            pending += [arg for arg in node.args if arg not in seen]
            seen.update(node.args)
    return parts


class _Forms:
    """The forms of `roots`, which are asked for in order. `variables` may grow meanwhile.

    A node that reads no variable has no form, and stands for itself. With `is_whole`, only the
    roots' forms are wanted: a node that is not affine raises, and no `Combination` is written out.
    Without it, such a node goes to `others`.
    """

    def __init__(
        self, roots: Sequence[Node], variables: Mapping[str, Form], is_whole: bool = True
    ) -> None:
        nodes = ordered(roots, in_brief=is_whole)
        self._args: Callable[[Node], tuple[Node, ...]] = (
            operands if is_whole else attrgetter("args")
        )
        self._pending, self._done = iter(nodes), set[Node]()
        self._uses = Counter(chain(roots, *map(self._args, nodes)))
        self._variables, self._is_whole = variables, is_whole
        self.known: dict[Node, Form] = {}
        self.others: set[Node] = set()

    def of(self, root: Node) -> Form:
        known, done = self.known, self._done
        while root not in done:
            done.add(node := next(self._pending))
            if not (args := self._args(node)):
                if node.op == "symbol" and node.label in self._variables:
                    known[node] = dict(self._variables[node.label])
            elif self.others and not self.others.isdisjoint(args):
                self.others.add(node)
            elif not known.keys().isdisjoint(args):
                try:
                    known[node] = self._combined(node)
                except _NotLinearError:
                    if self._is_whole:
                        raise
                    self.others.add(node)
        return dict(self._form(root))

    def _form(self, node: Node) -> Form:
        if node in self.known:
            return self.known[node]
        return {} if node.value == 0 else {OFFSET: _plain(node)}

    def _value(self, node: Node) -> Operand | None:
        """`node` as one number, unless it varies with a variable."""
        form = self.known.get(node)
        if form is None:
            return _plain(node)
        return form.get(OFFSET, 0.0) if len(form) == (OFFSET in form) else None

    def _combination(self, node: Combination) -> Form:
        """What its products and sums would give, digit for digit."""
        total: Form = {}
        for coefficient, operand in zip(node.coefficients, node.operands, strict=True):
            for key, entry in (self.known.get(operand) or self._form(operand)).items():
                if type(term := coefficient * entry) is float and term and key not in total:
                    total[key] = term
                else:
                    _accumulate(total, {key: _plain(term)}, add)
        return total

    def _combined(self, node: Node) -> Form:
        if type(node) is Combination and self._is_whole:
            return self._combination(node)
        op, a, b = node.op, node.args[0], node.args[-1]
        if op in ("add", "sub"):
            # A long sum grows in place, so that it costs no more than its terms.
            is_free = self._uses[a] == 1 and a in self.known
            total = self.known.pop(a) if is_free else dict(self._form(a))
            other = self._form(b)
            if op == "add" and total.keys().isdisjoint(other):
                total |= other
            else:
                _accumulate(total, other, add if op == "add" else sub)
            return total
        if op == "mul" and a.op == "constant" and len(self.known[b]) == 1:
            # A term of a matrix product, as most nodes of a large model are.
            [(key, entry)] = self.known[b].items()
            if not isinstance(entry, Node):
                return {key: a.value * entry}
        values = [self._value(arg) for arg in node.args]
        first, last = values[0], values[-1]
        if op == "mul" and first is not None and last is None:
            return _nonzero({key: first * entry for key, entry in self._form(b).items()})
        if op in ("mul", "div", "ratio") and last is not None and first is None:
            pairs = self._form(a).items()
            return _nonzero({k: rebuild(node, (as_node(x), as_node(last))) for k, x in pairs})
        if op == "guard" and last is not None and first is None:
            return _nonzero({key: guard(entry, last) for key, entry in self._form(a).items()})
        if op == "where" and first is not None:
            yes, no = self._form(node.args[1]), self._form(b)
            return _nonzero({k: where(first, yes.get(k, 0.0), no.get(k, 0.0)) for k in yes | no})
        given = tuple(as_node(value) for value in values if value is not None)
        if len(given) < len(values):
            raise _NotLinearError
        return _nonzero({OFFSET: rebuild(node, given)})


def _accumulate(total: Form, other: Form, combine: Callable[[Any, Any], Operand]) -> None:
    """Add `other` to `total`, or subtract it. Entries that come to zero are dropped."""
    for key, term in other.items():
        entry = combine(total.get(key, 0.0), term)
        total[key] = entry = entry if type(entry) is float else _plain(entry)
        if not isinstance(entry, Node) and entry == 0:
            del total[key]


def _plain(entry: Operand) -> Operand:
    return entry.value if isinstance(entry, Node) and entry.op == "constant" else entry


def _nonzero(form: Form) -> Form:
    plain = ((key, _plain(entry)) for key, entry in form.items())
    return {key: entry for key, entry in plain if isinstance(entry, Node) or entry != 0}
