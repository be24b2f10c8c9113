"""Markdown tables, and their places in the docs."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write(name: str, text: str) -> None:
    """Put `text` between the marks `<!-- table: NAME -->` and `<!-- /table -->`."""
    place = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- /table -->)", re.DOTALL)
    pages = [page for page in ROOT.glob("docs/**/*.md") if place.search(page.read_text())]
    if not pages:
        raise LookupError(f"no page has a place for the table {name!r}")
    for page in pages:
        filled = place.sub(lambda marks: f"{marks[1]}{text.strip()}\n{marks[2]}", page.read_text())
        page.write_text(filled)


def main(measure: Callable[[bool], dict[str, str]]) -> None:
    """Print one benchmark's tables."""
    for name, text in measure("--quick" in sys.argv).items():
        print(f"{name}\n\n{text}\n")
