"""Tokens into statements, by precedence climbing."""

from smc_core.language.syntax import Statement, Term
from smc_core.language.tokens import Token, tokenize
from smc_core.language.wording import suggestion

MAX_STATEMENTS = 2_000
MAX_NESTING = 100

#: What may follow each keyword's name; "" is nothing.
_FORMS = {
    "param": ("=", "~"),
    "input": ("=", ""),
    "init": ("~", "="),
    "state": ("~", "="),
    "let": ("=", "~"),
    "observe": ("~",),
    "report": ("=", "~"),
    "angle": ("",),
    "propose": ("~",),
    "memory": ("=",),
    "update": ("=",),
}
_SPELLED = {"=": " = EXPRESSION", "~": " ~ DISTRIBUTION", "": ""}

_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 7, 8
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%"), 6),
    **dict.fromkeys(("**", "^"), _POWER),
}


def parse_model(source: str) -> list[Statement]:
    parser = _Parser(source, "/source")
    statements: list[Statement] = []
    while parser.skip_breaks().kind != "end":
        if len(statements) == MAX_STATEMENTS:
            raise parser.next.error(f"a model has at most {MAX_STATEMENTS:,} statements")
        statements.append(parser.statement())
    return statements


def parse_expression(text: str, pointer: str) -> Term:
    parser = _Parser(text, pointer)
    parser.skip_breaks()
    term = parser.expression()
    if parser.skip_breaks().kind != "end":
        raise parser.next.error(f"expected one expression, found {parser.next.describe()} after it")
    return term


class _Parser:
    def __init__(self, text: str, pointer: str) -> None:
        # Tokenize it all first, so that an unclosed bracket is reported where it opens.
        self._tokens = list(tokenize(text, pointer))[::-1]
        self.next = self._tokens.pop()
        self._depth = 0

    def take(self) -> Token:
        token = self.next
        if self._tokens:
            self.next = self._tokens.pop()
        return token

    def skip_breaks(self) -> Token:
        while self.next.kind == "break":
            self.take()
        return self.next

    def statement(self) -> Statement:
        """Parse `keyword name`, `keyword name = body` or `keyword name ~ body`.

        Raises `ModelError` at the first token that does not fit the keyword's forms.
        """
        first = self.take()
        keyword = first.text
        if keyword not in _FORMS:
            advice = suggestion(keyword, _FORMS, "statements")
            if keyword in _PRECEDENCE:
                advice = "; a statement continues on the next line only while a bracket is open"
            elif self.next.text in ("=", "~"):
                advice = suggestion("", _FORMS, "statements")
            raise first.error(f"expected a statement, found {first.describe()}{advice}")
        name = self.take()
        if name.kind != "name":
            raise name.error(f"expected a name after '{keyword}', found {name.describe()}")
        is_array = keyword in ("memory", "update") and self.next.text == "["
        subscript = self._subscript() if is_array else None
        form = "" if self.next.kind in ("break", "end") else self.next.text
        if form not in _FORMS[keyword]:
            forms = " or ".join(f"'{keyword} {name.text}{_SPELLED[f]}'" for f in _FORMS[keyword])
            raise self.next.error(f"expected {forms}, found {self.next.describe()}")
        if not form:
            return Statement(keyword, name)
        self.take()
        body = self.expression()
        if self.next.kind not in ("break", "end"):
            raise self.next.error(
                f"expected an operator or the end of the statement, found {self.next.describe()}"
            )
        return Statement(keyword, name, form == "~", body, subscript)

    def expression(self, weakest: int = 1) -> Term:
        """An expression whose operators all bind at least as tightly as `weakest`."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.next.error(
                f"the expression is nested more than {MAX_NESTING} deep; name its parts with 'let'"
            )
        args, operators = [self._operand(weakest)], list[Token]()
        last = 0
        while (level := _PRECEDENCE.get(self.next.text, 0)) >= weakest:
            if level == last == _COMPARISON:
                raise self.next.error("comparisons do not chain; write 'a < b and b < c'")
            operators.append(self.take())
            args.append(self.expression(_SIGN if level == _POWER else level + 1))
            last = level
        self._depth -= 1
        return Term("chain", args[0].token, tuple(args), tuple(operators)) if operators else args[0]

    def _operand(self, weakest: int) -> Term:
        token = self.take()
        if token.kind == "number":
            return Term("number", token)
        if token.text in ("-", "+"):
            return Term("prefix", token, (self.expression(_SIGN),))
        if token.text == "not" and weakest <= _NOT:
            return Term("prefix", token, (self.expression(_NOT),))
        if token.text == "(":
            inner = self.expression()
            self._close("an operator or ')'")
            return inner
        if token.kind != "name" or token.text in ("and", "or", "not"):
            raise token.error(f"expected a number, a name or '(', found {token.describe()}")
        if (bracket := self.next).text == "[":
            return Term("index", token, (self._subscript(),), (bracket,))
        if self.next.text != "(":
            return Term("name", token)
        self.take()
        args = []
        while self.next.text != ")":
            args.append(self.expression())
            if self.next.text != ",":
                break
            self.take()
        self._close("an operator, ',' or ')'")
        return Term("call", token, tuple(args))

    def _subscript(self) -> Term:
        self.take()
        inner = self.expression()
        self._close("an operator or ']'", "]")
        return inner

    def _close(self, expected: str, bracket: str = ")") -> None:
        token = self.take()
        if token.text != bracket:
            advice = "; arguments go by position, and '==' compares" if token.text == "=" else ""
            raise token.error(f"expected {expected}, found {token.describe()}{advice}")
