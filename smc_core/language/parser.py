"""Tokens into statements, by precedence climbing."""

from smc_core.errors import ModelError
from smc_core.language import near_misses
from smc_core.language.model import hidden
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
    "ode": ("=",),
    "total": ("=",),
    "def": ("=",),
    "factor": (),
}
_SPELLED = {"=": " = EXPRESSION", "~": " ~ DISTRIBUTION", "": ""}
_INSTEAD = {
    "=": "; arguments go by position, and '==' compares",
    "if": "; write where(condition, a, b)",
    "for": "; a comprehension has one 'for' in its brackets: [x[i] for i in range(3)]",
}
#: Advice for a keyword whose name is followed by this sign.
_AFTER_THE_NAME = {
    ("ode", "~"): "; draw its noise with 'let noise ~ DISTRIBUTION', and add that",
    ("total", "~"): "; draw each term with 'let term ~ DISTRIBUTION', and total that",
    ("total", "+"): "; a total adds up its terms by itself",
}

_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 7, 8
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%", "@"), 6),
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
        self._depth = self._factors = 0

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
            advice = near_misses.for_statement(keyword, _FORMS)
            if keyword in _PRECEDENCE:
                advice = "; a statement continues on the next line only while a bracket is open"
            elif keyword.startswith("d") and self.next.text == "/":
                advice = near_misses.for_derivative(keyword[1:] or "x")
            elif self.next.text in ("=", "~"):
                advice = suggestion("", _FORMS, "statements")
            raise first.error(f"expected a statement, found {first.describe()}{advice}")
        if keyword == "factor":
            self._factors += 1
            if self.next.kind == "name" and self._tokens[-1].text in ("=", "~"):
                raise self.next.error(
                    "a factor has no name; write 'factor EXPRESSION' for a term of the log weight, "
                    f"or 'observe {self.next.text} ~ DISTRIBUTION' for a reading"
                )
            name = first._replace(text=hidden(f"factor {self._factors}"))
            return Statement(keyword, name, False, self._body())
        name = self._name(f"after '{keyword}'")
        forms = _FORMS[keyword]
        if (keyword, name.text, self.next.kind) == ("propose", "init", "name"):
            keyword, name = "propose init", self.take()
        parameters = self._parameters(name) if keyword == "def" else ()
        subscript = self._subscript() if keyword != "def" and self.next.text == "[" else ()
        form = "" if self.next.kind in ("break", "end") else self.next.text
        if keyword == "ode" and form in ("/", "("):
            # As in dx/dt, d(x)/dt and x(t).
            state = name.text.removeprefix("d") if form == "/" else name.text
            state = self._tokens[-1].text if (name.text, form) == ("d", "(") else state
            advice = near_misses.for_derivative(state if state.isidentifier() else "x")
            raise self.next.error(f"expected '=' after the state's name, found '{form}'{advice}")
        if form not in forms:
            head = f"{keyword} {name.text}{'(...)' * (keyword == 'def')}"
            spelled = " or ".join(f"'{head}{_SPELLED[each]}'" for each in forms)
            advice = _AFTER_THE_NAME.get((keyword, form), "")
            raise self.next.error(f"expected {spelled}, found {self.next.describe()}{advice}")
        if not form:
            return Statement(keyword, name, subscript=subscript)
        self.take()
        return Statement(keyword, name, form == "~", self._body(), subscript, parameters)

    def _name(self, where: str) -> Token:
        name = self.take()
        if name.kind != "name":
            raise name.error(f"expected a name {where}, found {name.describe()}")
        return name

    def _parameters(self, name: Token) -> tuple[Token, ...]:
        self._close(f"'def {name.text}(x, ...) = EXPRESSION'", "(")
        parameters = []
        while self.next.text != ")":
            parameters.append(self._name("for an argument"))
            if self.next.text != ",":
                break
            self.take()
        self._close("',' or ')'")
        return tuple(parameters)

    def _body(self) -> Term:
        body = self.expression()
        if self.next.kind not in ("break", "end"):
            raise self._unexpected("an operator or the end of the statement", self.next)
        return body

    def _deeper(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.next.error(
                f"the expression is nested more than {MAX_NESTING} deep; name its parts with 'let'"
            )

    def expression(self, weakest: int = 1) -> Term:
        """An expression whose operators all bind at least as tightly as `weakest`."""
        self._deeper()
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
        term, depth = self._primary(token), self._depth
        while (bracket := self.next).text == "[":
            term = Term("index", term.token, (term, *self._subscript()), (bracket,))
            self._deeper()
        self._depth = depth
        return term

    def _primary(self, token: Token) -> Term:
        if token.text == "(":
            inner = self.expression()
            self._close("an operator or ')'")
            return inner
        if token.text == "[":
            items = self._items("]")
            is_bare = len(items) == 1 and items[0].kind == "for" and items[0].token.text == "for"
            return items[0]._replace(token=token) if is_bare else Term("list", token, items)
        if token.kind != "name" or token.text in ("and", "or", "not"):
            raise token.error(f"expected a number, a name or '(', found {token.describe()}")
        if self.next.text != "(":
            return Term("name", token)
        self.take()
        return Term("call", token, self._items(")"))

    def _items(self, bracket: str) -> tuple[Term, ...]:
        """Expressions between commas, or one comprehension, and then the closing `bracket`."""
        items: list[Term] = []
        while self.next.text != bracket:
            items.append(self.expression())
            if self.next.text == "for" and len(items) == 1:
                word, variable = self.take(), self._name("after 'for'")
                self._close("'in'", "in")
                loop = Term("for", word, (items[0], self.expression()), (variable,))
                self._close(f"an operator or '{bracket}'", bracket)
                return (loop,)
            if self.next.text != ",":
                break
            self.take()
        if (self.next.text, bracket) == (";", "]"):
            raise self.next.error("';' ends a statement; a matrix is written [[1, 2], [3, 4]]")
        self._close(f"an operator, ',' or '{bracket}'", bracket)
        return tuple(items)

    def _subscript(self) -> tuple[Term, ...]:
        self.take()
        indices = [self._index()]
        while self.next.text == ",":
            self.take()
            indices.append(self._index())
        self._close("an operator or ']'", "]")
        return tuple(indices)

    def _index(self) -> Term:
        """An expression, or a slice `start:stop:step` of which any part may be left out."""
        first = self.next
        parts = [Term("omitted", first) if first.text == ":" else self.expression()]
        while self.next.text == ":" and len(parts) < 3:
            colon = self.take()
            is_omitted = self.next.text in (":", ",", "]")
            parts.append(Term("omitted", colon) if is_omitted else self.expression())
        return parts[0] if len(parts) == 1 else Term("slice", first, tuple(parts))

    def _close(self, expected: str, word: str = ")") -> None:
        token = self.take()
        if token.text != word:
            raise self._unexpected(expected, token)

    @staticmethod
    def _unexpected(expected: str, token: Token) -> ModelError:
        advice = _INSTEAD.get(token.text, "")
        return token.error(f"expected {expected}, found {token.describe()}{advice}")
