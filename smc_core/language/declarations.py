"""Which names a model declares, and whether its statements fit together."""

from smc_core.language.near_misses import for_derivative
from smc_core.language.syntax import Statement
from smc_core.language.tokens import Token, start_of
from smc_core.language.wording import suggestion

_RESERVED = {
    "t": "the observation's time",
    "dt": "the length of a transition",
    "pi": "the number",
    "id": "an observation's id",
    "prev": "a state's previous value",
    **dict.fromkeys(("and", "or", "not"), "the operator"),
}
#: Statements that say more about a name which another statement declares.
_ATTACHED = ("init", "angle", "propose", "propose init", "update")
#: What people call a state's derivative.
_DERIVATIVES = ("d{}", "d{}dt", "d{}_dt", "{}dot", "{}_dot")
#: The statements that declare a state.
STATES = ("state", "ode", "total")


def check_not_reserved(token: Token) -> None:
    if purpose := _RESERVED.get(token.text):
        raise token.error(f"'{token.text}' is reserved for {purpose}; choose another name")


class Declarations:
    """A model's statements, by name and in the order written."""

    def __init__(self, statements: list[Statement]) -> None:
        self.declared: dict[str, Statement] = {}
        #: The `report n ~ ...` statements. Nothing reads one, so it may have a channel's name.
        self.normal_reports: dict[str, Statement] = {}
        self._channels = {each.name.text for each in statements if each.keyword == "observe"}
        self._attached: dict[str, dict[str, Statement]] = {keyword: {} for keyword in _ATTACHED}
        #: Functions have names of their own, since a call is recognised by its brackets.
        self._attached["def"] = {}
        for statement in statements:
            self._add(statement)
        self._check_attached()
        for name, statement in self.of("state", "ode").items():
            if name not in self.of("init"):
                raise statement.name.error(
                    f"state '{name}' has no start; add 'init {name} ~ DISTRIBUTION' "
                    f"or 'init {name} = EXPRESSION'"
                )
        for name, statement in self.of("memory").items():
            if name not in self.of("update"):
                raise statement.name.error(
                    f"memory '{name}' never changes; add 'update {name} = EXPRESSION'"
                )
        if not self.of("observe", "factor"):
            raise start_of("/source").error(
                "the model observes nothing; add a channel, such as 'observe y ~ normal(x, 1)'"
            )

    def of(self, *keywords: str) -> dict[str, Statement]:
        if keywords[0] in self._attached:
            return self._attached[keywords[0]]
        return {name: each for name, each in self.declared.items() if each.keyword in keywords}

    def _add(self, statement: Statement) -> None:
        token, name = statement.name, statement.name.text
        check_not_reserved(token)
        group = self._attached.get(statement.keyword, self.declared)
        is_normal_report = statement.keyword == "report" and statement.random
        if is_normal_report and name in self._channels:
            group = self.normal_reports
        if earlier := group.get(name):
            advice = "; one statement gives all its elements" if statement.subscript else ""
            raise token.error(
                f"'{name}' is already defined, by '{earlier.keyword}' on line {earlier.name.line}"
                + advice
            )
        group[name] = statement
        if is_normal_report:
            self.normal_reports[name] = statement

    def _check_attached(self) -> None:
        for keyword in _ATTACHED:
            kind = "memory" if keyword == "update" else "state"
            targets = self.of(kind) if keyword == "update" else self.of(*STATES)
            for name, statement in self.of(keyword).items():
                target = self.declared.get(name)
                if keyword == "propose init" and name in targets:
                    start = self.of("init").get(name)
                    if not (start and start.random):
                        raise statement.name.error(
                            f"the start of '{name}' is not random, so there is nothing to propose"
                        )
                if keyword == "propose" and target and target.keyword in (*STATES, "let"):
                    if not target.random:
                        raise statement.name.error(
                            f"'{name}' is not random, so there is nothing to propose"
                        )
                elif name not in targets:
                    advice = suggestion(name, targets)
                    if target:
                        advice = f"; it is declared by '{target.keyword}'"
                    elif any(each.format(name) in self.of("ode") for each in _DERIVATIVES):
                        advice = for_derivative(name)
                    elif kind == "memory":
                        advice = advice or f"; add its start, 'memory {name} = 0'"
                    advice = advice or f"; add its transition, 'state {name} ~ DISTRIBUTION'"
                    raise statement.name.error(
                        f"'{keyword}' takes a {kind}, and '{name}' is not one{advice}"
                    )
