"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

from service.cli.reporting import reported


@dataclass(frozen=True)
class Group:
    """In `Annotated[T, Group(build)]`: the parameter is `build`'s result, and has its options."""

    build: Callable[..., Any]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Give Typer each group's options in its place, and end a refusal with its message."""
    groups: dict[str, Group] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if isinstance(group := get_args(parameter.annotation)[-1], Group):
            groups[parameter.name] = group
            parameters += inspect.signature(group.build).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**given: Any) -> None:
        with reported():
            built = {
                name: group.build(
                    **{k: given.pop(k) for k in inspect.signature(group.build).parameters}
                )
                for name, group in groups.items()
            }
            function(**given, **built)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
