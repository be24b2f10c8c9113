"""Which statements may read which kinds of name."""

from collections.abc import Mapping

from smc_core.language.syntax import Statement
from smc_core.language.tokens import Token

_SHARED = frozenset({"input", "memory", "t"})
_AT_AN_INSTANT = _SHARED | {"param", "state"}
_IN_A_TRANSITION = _AT_AN_INSTANT | {"dt", "prev", "let"}
#: The kinds of name that each statement may read. Here `let` is a random one.
_MAY_READ = {
    "param": frozenset({"param"}),
    **dict.fromkeys(("init", "report"), _AT_AN_INSTANT),
    **dict.fromkeys(("observe", "factor"), _AT_AN_INSTANT | {"prev", "observe"}),
    **dict.fromkeys(("state", "ode", "total", "let"), _IN_A_TRANSITION),
    "propose": _IN_A_TRANSITION | {"observe"},
    "propose init": _AT_AN_INSTANT | {"observe"},
    "update": _SHARED | {"observe"},
}
_REASONS = {
    "dt": "the first reading has no dt, so send an exposure as an input",
    "prev": "it has no previous value to read, so keep a copy in another state",
    "let": "a random let belongs to the transition, so make it a state",
    "observe": "it is an observed channel; keep an earlier reading in a memory",
    "report": "it reports a distribution, which has no one value",
}


def check_reads(statement: Statement, reads: Mapping[str, Token], kinds: Mapping[str, str]) -> None:
    """Raise `ModelError` at the first of `reads` that the statement may not read.

    `reads` has the token that led to each name, and `kinds` the keyword that declares it.
    """
    keyword, name = statement.keyword, statement.name.text
    if keyword == "let" and not statement.random:
        return  # Checked wherever it is read.
    fixed = keyword in ("param", "input", "memory") and not statement.random
    allowed = frozenset() if fixed else _MAY_READ[keyword]
    if keyword == "report" and statement.random:
        allowed = _SHARED
    refused = [read for read in reads if kinds[read] not in allowed]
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
    reason = _REASONS.get(kinds[read])
    if keyword == "param":
        reason = "a prior reads only other parameters"
    elif "state" not in allowed:
        reason = "it follows the readings alone, and is the same for every particle"
    subject = "a factor" if keyword == "factor" else f"'{keyword} {name}'"
    raise token.error(f"{subject} may not read {what}: {reason}")
