"""Statements into a `Model`: who may read what, and in which order they run."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions import support
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import ZERO, Node, constant, symbol
from smc_core.language import arrays, events
from smc_core.language.declarations import Declarations
from smc_core.language.expressions import Meaning, Translator
from smc_core.language.model import Law, Model, previous, remembered
from smc_core.language.ordering import dependency_order
from smc_core.language.overrides import is_given
from smc_core.language.syntax import Statement
from smc_core.language.tokens import Token

_SHARED = frozenset({"input", "memory", "t"})
_AT_AN_INSTANT = _SHARED | {"param", "state"}
_IN_A_TRANSITION = _AT_AN_INSTANT | {"dt", "prev", "let"}
#: The kinds of symbol that each statement may read. Here `let` is a random one.
_MAY_READ = {
    "param": frozenset({"param"}),
    "init": _AT_AN_INSTANT,
    "observe": _AT_AN_INSTANT,
    "report": _AT_AN_INSTANT,
    "state": _IN_A_TRANSITION,
    "let": _IN_A_TRANSITION,
    "propose": _IN_A_TRANSITION | {"observe"},
    "update": _SHARED | {"observe"},
}
_REASONS = {
    "dt": "the first reading has no dt, so send an exposure as an input",
    "prev": "only a transition has a previous value, so keep a copy in another state",
    "let": "a random let belongs to the transition, so make it a state",
    "observe": "it is an observed channel; keep an earlier reading in a memory",
    "report": "it reports a distribution, which has no one value",
}


class Checker:
    def __init__(
        self,
        statements: list[Statement],
        tables: Mapping[str, NDArray[np.float64]],
        given: Mapping[str, float],
    ) -> None:
        self._statements = Declarations(statements)
        self._given = {name: value for name, value in given.items() if is_given(name, statements)}
        self._tables = dict(tables)
        states = self._statements.of("state")
        self._translator = Translator(states, tables, arrays.spans(self._statements))
        for name, value in self._given.items():
            self._translator.names[name] = Meaning(constant(value))
        self._kinds = {"t": "t", "dt": "dt", **{previous(name): "prev" for name in states}}
        #: The names that stand for an expression, and are replaced by it.
        self._inlined: dict[str, Statement] = {}
        #: What each (keyword, name) reads.
        self._reads: dict[tuple[str, str], frozenset[str]] = {}
        for name, statement in self._statements.declared.items():
            if statement.keyword in ("param", "let", "report") and not statement.random:
                self._inlined[name] = statement
                self._translator.names[name] = Meaning(ZERO)
            elif statement.subscript:
                self._kinds[name] = "memory"
            else:
                self._kinds[name] = statement.keyword
                label = remembered(name) if statement.keyword == "memory" else name
                self._translator.names[name] = Meaning(symbol(label), frozenset({name}))

    def model(self) -> Model:
        """Translate every statement, check what it reads, and put them in dependency order.

        Fixed parameters and every `let` that is not random are substituted where they are read.
        Raises `ModelError` at the first fault.
        """
        of = self._statements.of
        inlined = self._inline()
        constants = {name: inlined[name].value for name in of("param") if name in inlined}
        for each in of("observe").values():
            if each.body and events.observes_events(each):
                events.check_alone(each, list(self._statements.declared.values()))
                args = [self._translator.value(term) for term in each.body.args]
                return events.events_model(each, args, constants)
        priors = {name: each for name, each in of("param").items() if each.random}
        moving = {
            name: each
            for name, each in self._statements.declared.items()
            if each.keyword == "state" or (each.keyword == "let" and each.random)
        }
        params = {name: self._distribution(each) for name, each in priors.items()}
        init = {name: self._law(each) for name, each in of("init").items()}
        transition = {name: self._law(each) for name, each in moving.items()}
        proposals = {name: self._proposal(each, transition) for name, each in of("propose").items()}
        moves = self._order(moving, "; a state's previous value is prev(name)", also="propose")
        spans = self._translator.arrays
        return Model(
            params={name: params[name] for name in self._order(priors)},
            constants=constants,
            inputs={
                name: self._value(each).value if each.body else None
                for name, each in of("input").items()
            },
            states=tuple(of("state")),
            init={name: init[name] for name in self._order(of("init"))},
            transition={name: transition[name] for name in moves},
            observations={name: self._distribution(each) for name, each in of("observe").items()},
            proposals={name: proposals[name] for name in moves if name in proposals},
            reports={name: inlined[name] for name in of("report") if name in inlined},
            angles=frozenset(of("angle")),
            table_data=np.concatenate([np.empty(0), *map(np.ravel, self._tables.values())]),
            lets={name: inlined[name] for name in of("let") if name in inlined},
            tables=self._tables,
            memories={
                n: self._value(each).value for n, each in of("memory").items() if n not in spans
            },
            updates={n: self._value(each) for n, each in of("update").items() if n not in spans},
            arrays=dict(spans),
            stores={name: self._store(of("update")[name]) for name in spans},
            normal_reports={
                name: self._normal(each) for name, each in self._statements.normal_reports.items()
            },
            given=self._given,
        )

    def _inline(self) -> dict[str, Node]:
        needs = {
            name: {token.text for token in each.body.names()}
            for name, each in self._inlined.items()
            if each.body
        }
        nodes = {}
        for name in dependency_order(needs, _places(self._inlined)):
            statement = self._inlined[name]
            nodes[name] = self._value(statement)
            self._translator.names[name] = Meaning(
                nodes[name], self._reads[statement.keyword, name]
            )
        return nodes

    def _order(self, group: dict[str, Statement], advice: str = "", also: str = "") -> list[str]:
        needs = {
            name: self._reads[each.keyword, name].union(self._reads.get((also, name), ()))
            for name, each in group.items()
        }
        return dependency_order(needs, _places(group), advice)

    def _proposal(self, statement: Statement, transition: dict[str, Law]) -> Distribution:
        proposal, target = self._distribution(statement), transition[statement.name.text]
        assert isinstance(target, Distribution) and statement.body
        if support(proposal).integer != support(target).integer:
            kind = "discrete" if support(target).integer else "continuous"
            raise statement.body.token.error(
                f"'{statement.name.text}' is {kind}, so its proposal must be {kind} too"
            )
        return proposal

    def _normal(self, statement: Statement) -> tuple[Node, Node]:
        assert statement.body
        law = self._translator.distribution(statement.body, may_be_certain=True)
        self._check_reads(statement)
        if law.name != "normal":
            raise statement.body.token.error("a report's distribution must be normal(mean, sd)")
        return law.args[0], law.args[1]

    def _store(self, statement: Statement) -> tuple[Node, Node]:
        return self._value(statement._replace(body=statement.subscript)), self._value(statement)

    def _law(self, statement: Statement) -> Law:
        return self._distribution(statement) if statement.random else self._value(statement)

    def _distribution(self, statement: Statement) -> Distribution:
        assert statement.body
        law = self._translator.distribution(statement.body, statement.keyword == "observe")
        self._check_reads(statement)
        return law

    def _value(self, statement: Statement) -> Node:
        assert statement.body
        node = self._translator.value(statement.body)
        self._check_reads(statement)
        return node

    def _check_reads(self, statement: Statement) -> None:
        reads, self._translator.reads = self._translator.reads, {}
        keyword, name = statement.keyword, statement.name.text
        self._reads[keyword, name] = frozenset(reads)
        if keyword == "let" and not statement.random:
            return  # Checked wherever it is read.
        fixed = keyword in ("param", "input", "memory") and not statement.random
        allowed = frozenset() if fixed else _MAY_READ[keyword]
        if keyword == "report" and statement.random:
            allowed = _SHARED
        refused = [read for read in reads if self._kinds[read] not in allowed]
        if not refused:
            return
        read = min(refused, key=lambda each: (reads[each].line, reads[each].column, each))
        token = reads[read]
        what = f"'{read}'"
        if token.text not in (read, "prev"):
            what = f"'{token.text}', which reads {what}"
        if fixed:
            advice = f"; write 'let {name} = ...'" if keyword == "param" else ""
            raise token.error(f"'{name}' must be a constant, and may not read {what}{advice}")
        reason = _REASONS.get(self._kinds[read])
        if keyword == "param":
            reason = "a prior reads only other parameters"
        elif "state" not in allowed:
            reason = "it follows the readings alone, and is the same for every particle"
        raise token.error(f"'{keyword} {name}' may not read {what}: {reason}")


def _places(group: Mapping[str, Statement]) -> dict[str, Token]:
    return {name: statement.name for name, statement in group.items()}
