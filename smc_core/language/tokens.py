"""Model text cut into tokens, each of which knows where it stands."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from smc_core.errors import ModelError
from smc_core.language.wording import shown

MAX_CHARACTERS = 100_000
MAX_NAME = 64

_TOKEN = re.compile(
    r"""(?P<blank>[^\S\r\n]+|\#[^\r\n]*|\A\ufeff)
    |(?P<newline>\r\n?|\n)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*)
    |(?P<sign>\*\*|[<>=!]=|[-+*/%^<>=~(),;[\]@:])
    |(?P<other>.)""",
    re.VERBOSE,
)
_INSTEAD = {
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not'",
    "?": "write where(condition, a, b)",
    "{": "only round brackets group, and square ones make an array",
    "'": "write transpose(F), or for a derivative 'ode x = EXPRESSION'",
    ".": "write transpose(F) for F.T, and x[0] for an element",
    "\\": "a statement continues on the next line while a bracket is open",
    "\N{MINUS SIGN}": "write '-'",
    "\N{MULTIPLICATION SIGN}": "write '*'",
    "\N{TILDE OPERATOR}": "write '~'",
}


class Token(NamedTuple):
    """`kind` is name, number, sign, break (between statements) or end."""

    kind: str
    text: str
    line: int
    column: int
    #: The config field that holds the text.
    pointer: str

    def error(self, message: str) -> ModelError:
        return ModelError(
            f"line {self.line}, column {self.column}: {message}",
            pointer=self.pointer,
            line=self.line,
            column=self.column,
        )

    def describe(self) -> str:
        if self.kind == "end":
            return "the end of the text"
        return "the end of the line" if self.text.isspace() else shown(self.text)


def start_of(pointer: str) -> Token:
    """Where an error about a whole text is reported."""
    return Token("end", "", 1, 1, pointer)


def tokenize(text: str, pointer: str) -> Iterator[Token]:
    """The tokens of `text`, the last of kind `end`. A line's end inside brackets is blank."""
    if len(text) > MAX_CHARACTERS:
        raise start_of(pointer).error(
            f"the text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}"
        )
    line, line_start = 1, 0
    opened: list[Token] = []
    for match in _TOKEN.finditer(text):
        kind, word = match.lastgroup or "", match.group()
        if kind == "blank":
            continue
        token = Token(kind, word, line, match.start() - line_start + 1, pointer)
        if kind == "other" or (kind == "name" and not word.isidentifier()):
            advice = f"; {_INSTEAD[word]}" if word in _INSTEAD else ""
            raise token.error(f"unexpected {shown(word)}{advice}")
        if kind == "name" and len(word) > MAX_NAME:
            raise token.error(f"a name has at most {MAX_NAME} characters; this has {len(word):,}")
        if word in ("(", "["):
            opened.append(token)
        elif word in (")", "]"):
            if not opened:
                raise token.error(f"this '{word}' closes nothing")
            opened.pop()
        if kind == "newline":
            line, line_start = line + 1, match.end()
            if not opened:
                yield token._replace(kind="break")
        else:
            yield token._replace(kind="break") if word == ";" else token
    if opened:
        raise opened[-1].error(f"this '{opened[-1].text}' is never closed")
    yield Token("end", "", line, len(text) - line_start + 1, pointer)
