"""When to suggest --skip-bad: only if what it leaves is still the file."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

SKIP_BAD = " (--skip-bad leaves such rows out)"
MANY_MORE = " (many other rows would be refused too)"


def are_few(bad: int, rows: int) -> bool:
    """Whether so many bad rows are accidents, and not a sign that the file is read wrongly."""
    return bad < rows and bad <= max(1, rows / 3)


def refusals(config: dict[str, Any], observations: Iterable[Any]) -> Iterator[tuple[int, str]]:
    """The index of each observation that a model would refuse, and why: a count of 2.5, say."""
    from smc_core import ObservationError
    from smc_core.config import resolve
    from smc_core.engine.recipes import recipe_for
    from smc_core.readings import START, Reader

    settings, position = resolve(config), START
    reader = Reader(recipe_for(settings).model, settings)
    for index, observation in enumerate(observations):
        try:
            position = reader.read(observation, position)[1]
        except ObservationError as error:
            yield index, str(error)


def skipping_helps(config: dict[str, Any], observations: Iterable[Any], refused: int) -> bool:
    """Whether few of a file's observations are like the one at index `refused`.

    If the model alone would take that one, the stream refused its time, and so would those after.
    """
    counter = count()
    bad, is_bad = 0, False
    for index, _ in refusals(
        config, (each for each, _ in zip(observations, counter, strict=False))
    ):
        bad, is_bad = bad + 1, is_bad or index == refused
    rows = next(counter)
    return are_few(bad if is_bad else rows - refused, rows)
