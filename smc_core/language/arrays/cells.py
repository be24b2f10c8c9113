"""Memories that are arrays: `memory m[size] = 0`, `update m[i] = EXPR`, and `m[i]`."""

from smc_core.language.declarations import STATES, Declarations
from smc_core.language.model import Span

MAX_CELLS = 100_000


def spans(statements: Declarations) -> dict[str, Span]:
    """Each array's place. Raises `ModelError` for one that is declared or updated wrongly."""
    found: dict[str, Span] = {}
    cells = 0
    for name, memory in statements.of("memory").items():
        update = statements.of("update")[name]
        if not memory.subscript:
            if update.subscript:
                raise update.name.error(
                    f"'{name}' is not an array of cells; write 'memory {name}[8] = 0'"
                )
            continue
        if len(update.subscript) != 1:
            raise update.name.error(f"a reading sets one cell; write 'update {name}[i] = ...'")
        size, *further = memory.subscript
        if further:
            raise further[0].token.error("an array of cells has one size")
        count = float(size.token.text) if size.kind == "number" else 0.0
        if not (count.is_integer() and 1 <= count <= MAX_CELLS - cells):
            raise size.token.error(
                "an array's size is a whole number from 1, written out, and a model's arrays "
                f"have at most {MAX_CELLS:,} cells in all"
            )
        assert memory.body
        if memory.body.kind != "number" or float(memory.body.token.text) != 0:
            raise memory.body.token.error("an array starts at 0")
        for other in statements.declared.values():
            if other.keyword in STATES or (other.random and other.keyword in ("param", "let")):
                raise memory.name.error(
                    "an array needs a model that follows the readings alone, with no state or "
                    f"unknown parameter, and this one has '{other.name.text}'"
                )
        found[name] = Span(cells, int(count))
        cells += int(count)
    return found
