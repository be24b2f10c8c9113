"""`motes check`."""

import json
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.groups import command
from service.cli.model_options import SettingOptions, build_filter, model_keys
from service.cli.reporting import CommandError

if TYPE_CHECKING:
    from smc_core import Filter


@command
def check(
    file: Annotated[str, typer.Argument(help="A model's file, or a built-in model's name.")],
    settings: SettingOptions,
    as_json: Annotated[bool, typer.Option("--json", help="As POST /v1/models/check.")] = False,
    program: Annotated[
        bool, typer.Option("--program", help="Also list the compiled programs that would run.")
    ] = False,
) -> None:
    """Show a model's errors, or how it would be filtered and why. It needs no server."""
    built = build_filter(model_keys(file) | settings)
    plan = built.plan
    listed = {"program": _listing(built)} if program else {}
    if as_json:
        shape = {"channels": built.channels, "inputs": built.inputs}
        print(json.dumps({"config": built.config, "plan": plan, **shape, **listed}, indent=2))
        return
    facts = {
        "channels": _listed(built.channels),
        "inputs": _listed(built.inputs),
        "filter": plan["filter"],
        "learning": plan["learning"],
        "parameters": ", ".join(f"{name} ({how})" for name, how in plan["parameters"].items()),
        "particles": f"{plan['particles']:,}",
    }
    print(f"{file} is valid")
    print(*(f"  {name:<11}{text}" for name, text in facts.items() if text), sep="\n")
    for reason in plan["reasons"]:
        print(f"  - {reason}")
    if program:
        print(f"\n{listed['program']}")


def _listing(built: "Filter") -> str:
    from smc_core import FilterError
    from smc_core.listing import listing

    try:
        return listing(built)
    except FilterError as error:  # A program that is compiled only when needed is too large.
        raise CommandError(str(error)) from None


def _listed(names: Sequence[str]) -> str:
    """The names, with a long array as its first and last element."""
    arrays = (list(group) for _, group in groupby(names, lambda name: name.partition("[")[0]))
    return ", ".join(", ".join(a) if len(a) < 4 else f"{a[0]} to {a[-1]}" for a in arrays)
