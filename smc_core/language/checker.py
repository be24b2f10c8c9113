"""Statements into a `Model`: a law for each element, in the order in which they run."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions import support
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import ZERO, Node, ordered, symbols
from smc_core.language import dynamics, events
from smc_core.language.arrays import values
from smc_core.language.budget import ExpressionError
from smc_core.language.declarations import STATES, Declarations
from smc_core.language.expressions import NOT_A_MASK
from smc_core.language.model import Law, Model
from smc_core.language.ordering import dependency_order
from smc_core.language.overrides import is_given
from smc_core.language.scope import Scope
from smc_core.language.syntax import Statement
from smc_core.language.tokens import Token

_PREVIOUS = "; a state's previous value is prev(name)"


class Checker:
    def __init__(
        self,
        statements: list[Statement],
        tables: Mapping[str, NDArray[np.float64]],
        given: Mapping[str, float],
        substeps: int,
    ) -> None:
        self._statements = Declarations(statements)
        self._given = {name: value for name, value in given.items() if is_given(name, statements)}
        self._tables, self._substeps = dict(tables), substeps
        self._lines: dict[tuple[str, str], int] = {}

    def model(self) -> Model:
        """Translate every statement, check what it reads, and put them in dependency order.

        Fixed parameters and every `let` that is not random are substituted where they are read.
        Raises `ModelError` at the first fault.
        """
        of = self._statements.of
        for each in of("observe").values():
            if events.observes_events(each):
                return self._events_model(each)
        self._scope = scope = Scope(self._statements, self._tables, self._given)
        spans = scope.translator.arrays
        params = self._distributions(self._in_order(of("param")), "param")
        first_proposals = self._proposals("propose init", of("init"))
        init = self._init()
        moving = {n: s for n, s in of(*STATES, "let").items() if s.random or s.keyword != "let"}
        proposals = self._proposals("propose", moving)
        derivatives = self._formulas(of("ode").values())
        transition = self._transition(moving, derivatives)
        observations, needs = self._observations()
        memories = [each for name, each in of("memory").items() if name not in spans]
        model = Model(
            params=params,
            constants=self._constants(),
            inputs={n: v for each in of("input").values() for n, v in self._numbers(each).items()},
            states=tuple(label for name in of(*STATES) for label in self._elements(name)),
            init=init,
            transition=transition,
            observations=observations,
            proposals={name: proposals[name] for name in transition if name in proposals},
            reports=self._reports(params),
            angles=frozenset(name for each in of("angle").values() for name in self._angles(each)),
            table_data=np.concatenate([np.empty(0), *map(np.ravel, self._tables.values())]),
            values={name: meaning.value for name, meaning in scope.names.items()},
            definitions=dict(scope.translator.definitions),
            tables=self._tables,
            memories={n: v or 0.0 for each in memories for n, v in self._numbers(each).items()},
            updates=self._formulas(each for n, each in of("update").items() if n not in spans),
            arrays=dict(spans),
            stores={name: self._store(of("update")[name]) for name in spans},
            normal_reports=self._normal_reports(),
            given=self._given,
            shapes={name: size for name, size in scope.shapes.items() if size},
            lines=self._lines,
            first_proposals=first_proposals,
            needs=needs,
            conditions={
                name: earlier
                for each in of("observe").values()
                for name, earlier in scope.laws(each).conditions.items()
                if earlier
            },
            derivatives=derivatives,
            doubts=tuple(map(_mask_warning, scope.translator.masks[:1])),
        )
        self._check_indices(init, transition)
        for name in self._statements.normal_reports.keys() - of("observe").keys():
            del model.values[name]
        model = dynamics.with_reading_flag(model) if of("total") else model
        read = (scope.reads[s.keyword, name] for name, s in of("observe", "factor").items())
        reads_previous = any(name.startswith("prev(") for each in read for name in each)
        return dynamics.with_copies(model) if reads_previous else model

    def _events_model(self, statement: Statement) -> Model:
        assert statement.body
        events.check_alone(statement, list(self._statements.declared.values()))
        del self._statements.declared[statement.name.text]
        self._scope = Scope(self._statements, self._tables, self._given)
        args: list[Law] = []
        for term in statement.body.args:
            argument = statement._replace(random=False, body=term)
            args += self._scope.translated(argument, ()).each.values()
        return events.events_model(statement, _nodes(args), self._constants())

    def _elements(self, name: str) -> list[str]:
        return values.element_names(name, self._scope.shapes[name])

    def _values(self, statements: Iterable[Statement]) -> dict[str, Node]:
        """What each element of these statements' names stands for."""
        found: dict[str, Node] = {}
        for name in (each.name.text for each in statements):
            nodes = values.flat(self._scope.names[name].value)
            found |= zip(self._elements(name), nodes, strict=True)
        return found

    def _constants(self) -> dict[str, float]:
        known = {name: self._scope.names[name].value for name in self._statements.of("param")}
        return {name: x.value for name, x in known.items() if isinstance(x, Node) and x.is_constant}

    def _reports(self, params: Mapping[str, Distribution]) -> dict[str, Node]:
        """The `report`s, and the elements of a joint prior that follow from the others."""
        of = self._statements.of
        joint = self._values(each for each in of("param").values() if each.random)
        following = {n: x for n, x in joint.items() if n not in params and not x.is_constant}
        return self._values(each for each in of("report").values() if not each.random) | following

    def _laws(self, statement: Statement, keyword: str) -> dict[str, Law]:
        """Each element's law, after those of the statement's other elements that it reads."""
        name, laws = statement.name.text, self._scope.laws(statement).each
        if keyword:
            self._lines |= {(keyword, label): statement.name.line for label in laws}
        if keyword in ("", "observe") or name not in self._scope.reads[statement.keyword, name]:
            return laws
        needs = {label: _symbols(law) for label, law in laws.items()}
        advice = _PREVIOUS * (keyword == "state")
        order = dependency_order(needs, dict.fromkeys(laws, statement.name), advice)
        return {label: laws[label] for label in order}

    def _distributions(self, group: Iterable[Statement], keyword: str) -> dict[str, Distribution]:
        laws = (pair for each in group for pair in self._laws(each, keyword).items())
        return {name: law for name, law in laws if isinstance(law, Distribution)}

    def _formulas(self, group: Iterable[Statement]) -> dict[str, Node]:
        laws = (pair for each in group for pair in self._laws(each, "").items())
        return {name: law for name, law in laws if isinstance(law, Node)}

    def _numbers(self, statement: Statement) -> dict[str, float | None]:
        """An input's defaults, or a memory's first values."""
        if not statement.body:
            return dict.fromkeys(self._elements(statement.name.text))
        numbers = {name: node.value for name, node in self._formulas([statement]).items()}
        if not all(map(math.isfinite, numbers.values())):
            raise statement.body.token.error(f"'{statement.name.text}' must be finite")
        return dict(numbers)

    def _in_order(
        self, group: Mapping[str, Statement], advice: str = "", also: str = ""
    ) -> list[Statement]:
        """The statements, each after those that it or its `also` statement reads.

        The elements of an array may read each other, and `ode` states are integrated together.
        """
        group = {n: s for n, s in group.items() if s.keyword != "param" or s.random or s.elements}
        reads, needs = self._scope.reads, {}
        for name, each in group.items():
            self._scope.laws(each)
            own = reads[each.keyword, name].union(reads.get((also, name), ()))
            needs[name] = own - {name} if self._scope.shapes[name] else own
        odes = [name for name, each in group.items() if each.keyword == "ode"]
        needs |= dict.fromkeys(odes, frozenset[str]().union(*(needs[n] for n in odes)) - {*odes})
        return [group[name] for name in dependency_order(needs, _places(group), advice)]

    def _init(self) -> dict[str, Law]:
        of = self._statements.of
        unset = (name for name in of("total") if name not in of("init"))
        laws: dict[str, Law] = {label: ZERO for name in unset for label in self._elements(name)}
        for each in self._in_order(of("init"), also="propose init"):
            laws |= self._laws(each, "init")
        return laws

    def _transition(
        self, moving: Mapping[str, Statement], derivatives: Mapping[str, Node]
    ) -> dict[str, Law]:
        integrated = self._integrated(derivatives)
        laws: dict[str, Law] = {}
        for each in self._in_order(moving, _PREVIOUS, also="propose"):
            if each.keyword == "ode":
                own = self._elements(each.name.text)
                laws |= {name: integrated[name] for name in own}
                self._lines |= {("state", name): each.name.line for name in own}
                continue
            for name, law in self._laws(each, "state").items():
                is_total = each.keyword == "total" and isinstance(law, Node)
                laws[name] = dynamics.summed(name, *_nodes([law])) if is_total else law
        return laws

    def _integrated(self, derivatives: Mapping[str, Node]) -> dict[str, Node]:
        if not derivatives:
            return {}
        stage = len(ordered(derivatives.values())) + 4 * len(derivatives)
        try:
            # Four stages a substep, and room for the check with twice the substeps beside it.
            self._scope.translator.budget.spend(20 * self._substeps * stage)
        except ExpressionError as fault:
            first = next(iter(self._statements.of("ode").values())).name
            raise first.error(
                f"{fault}, with {self._substeps:,} substeps; use fewer, and the config's `step` "
                "to cross a gap in several transitions"
            ) from None
        return dynamics.runge_kutta(derivatives, self._substeps)

    def _proposals(self, keyword: str, targets: Mapping[str, Statement]) -> dict[str, Distribution]:
        found = {}
        for name, statement in self._statements.of(keyword).items():
            assert statement.body
            own, place = self._laws(statement, keyword), statement.body.token
            drawn = self._laws(targets[name], "state" if keyword == "propose" else "init")
            position = {label: at for at, label in enumerate(drawn)}
            for label, proposal in own.items():
                if isinstance(target := drawn[label], Node):
                    continue  # It follows from the other elements.
                if isinstance(proposal, Node):
                    raise place.error(f"'{label}' is random, so its proposal must not be singular")
                if support(proposal).integer != support(target).integer:
                    kind = "discrete" if support(target).integer else "continuous"
                    raise place.error(f"'{label}' is {kind}, so its proposal must be {kind} too")
                if any(position.get(read, -1) > position[label] for read in _symbols(proposal)):
                    raise place.error(f"the proposal for '{label}' reads an element drawn after it")
                found[label] = proposal
        return found

    def _observations(self) -> tuple[dict[str, Distribution], dict[str, tuple[str, ...]]]:
        """The channels' laws, and the channels that each cannot do without."""
        of, scope = self._statements.of, self._scope
        laws = self._distributions(of("observe").values(), "observe")
        channels = set(laws)
        for name, term in self._formulas(of("factor").values()).items():
            laws[name] = Distribution("factor", (term,))
            self._lines["observe", name] = of("factor")[name].name.line
        needs, places = {}, {}
        for name, statement in of("observe", "factor").items():
            reads, joint = scope.reads[statement.keyword, name], scope.laws(statement).conditions
            if name in reads and joint:
                raise statement.name.error(f"the joint distribution of '{name}' may not read it")
            for label in () if reads.isdisjoint(of("observe")) else self._elements(name):
                own = {label, *joint[label]} if joint else set()
                if read := (_symbols(laws[label]) & channels) - own:
                    needs[label], places[label] = tuple(sorted(read)), statement.name
                    laws[label] = dynamics.safe_when_missing(laws[label], needs[label])
        return laws, {name: needs[name] for name in dependency_order(needs, places)}

    def _normal_reports(self) -> dict[str, tuple[Node, Node]]:
        found: dict[str, tuple[Node, Node]] = {}
        for statement in self._statements.normal_reports.values():
            assert statement.body
            if statement.body.kind == "call" and statement.body.token.text == "normal":
                laws = self._distributions([statement], "")
                found |= {name: (law.args[0], law.args[1]) for name, law in laws.items()}
            else:
                raise statement.body.token.error("a report's distribution must be normal(mean, sd)")
        return found

    def _store(self, statement: Statement) -> tuple[Node, Node]:
        parts = statement._replace(body=statement.subscript[0]), statement
        index, value = _nodes(x for p in parts for x in self._scope.translated(p, ()).each.values())
        return index, value

    def _angles(self, statement: Statement) -> list[str]:
        chosen = self._scope.names[statement.name.text].value
        if statement.subscript:
            array, place = values.as_array(chosen), statement.subscript[0].token
            chosen = self._scope.translator.picked(array, statement.subscript, place)
            if any(node.op != "symbol" for node in values.flat(chosen)):
                raise place.error("'angle' takes a constant index")
        return [node.label for node in values.flat(chosen)]

    def _check_indices(self, init: Mapping[str, Law], transition: Mapping[str, Law]) -> None:
        """A choice that is used as an index must have an element for each of its values."""
        for name, token, size in self._scope.indices:
            for law in (transition[name], init.get(name, ZERO)):
                most = law.value if isinstance(law, Node) else support(law).high
                if not (most % 1 == 0 and most < size):
                    raise token.error(
                        f"the index '{name}' can be {most:.15g}, which is outside an axis of size "
                        f"{size}"
                    )


def _symbols(law: Law) -> set[str]:
    return symbols(law) if isinstance(law, Node) else symbols(*law.nodes())


def _nodes(laws: Iterable[Law]) -> list[Node]:
    return [law for law in laws if isinstance(law, Node)]


def _places(group: Mapping[str, Statement]) -> dict[str, Token]:
    return {name: statement.name for name, statement in group.items()}


def _mask_warning(token: Token) -> str:
    return (
        f"Warning: at line {token.line}, column {token.column}, conditions are taken as the "
        f"indices 0 and 1: {NOT_A_MASK}. If indices are meant, multiply them by 1."
    )
