"""`motes models`."""

from typing import Annotated

import typer

from service.cli.groups import command
from service.cli.reporting import CommandError


@command
def models(
    name: Annotated[str | None, typer.Argument(help="Print this model's text.")] = None,
) -> None:
    """List the built-in models, or print one to copy and edit."""
    from smc_core.language.catalogue import built_in_models
    from smc_core.language.wording import shown, suggestion

    catalogue = built_in_models()
    if name is None:
        width = max(map(len, catalogue))
        for model in catalogue.values():
            print(f"{model.name:<{width}}  {model.summary}")
    elif name in catalogue:
        print(catalogue[name].source, end="")
    else:
        raise CommandError(f"unknown model {shown(name)}{suggestion(name, catalogue, 'models')}")
