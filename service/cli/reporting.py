"""What a command says: tables, and on standard error notes, progress and why it failed."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import typer


class CommandError(Exception):
    """The command cannot go on. The message is for its user."""


def note(message: str) -> None:
    print(f"motes: {message}", file=sys.stderr, flush=True)


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


@contextmanager
def gaps_as_notes() -> Iterator[None]:
    """Say what a subscription has missed."""
    from motes import GapWarning

    with warnings.catch_warnings():
        warnings.simplefilter("always", GapWarning)
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        yield


@cache
def note_compiling() -> None:
    """Say so once, if the kernels are not yet on disk."""
    from smc_core.kernels.cache import is_compiled

    if not is_compiled():
        note("compiling the kernels; this takes up to a minute, on the first run only")


class WarningTally:
    """Shows the first of each kind of warning in a run's estimates, and counts them all."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, estimates: Iterable[dict[str, Any]]) -> None:
        for estimate in estimates:
            self.add_at(estimate["t"], estimate["warnings"])

    def add_at(self, t: object, warnings: Iterable[dict[str, Any]]) -> None:
        for warning in warnings:
            if not self._counts[warning["code"]]:
                note(f"at t = {t}, {warning['code']}: {warning['message']}")
            self._counts[warning["code"]] += 1

    def __str__(self) -> str:
        return "".join(f", {count:,} {code}" for code, count in self._counts.items())


@contextmanager
def reported() -> Iterator[None]:
    """End with a message and status 1 after a refusal, and quietly after Ctrl-C or `| head`."""
    try:
        yield
        sys.stdout.flush()
    except KeyboardInterrupt:
        raise typer.Exit(130) from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(141) from None
    except CommandError as error:
        note(str(error))
        raise typer.Exit(1) from None


@contextmanager
def progress(label: str, total: int | None, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """A bar, if standard error is a terminal. Call the result with each amount done."""
    if not (shown and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
