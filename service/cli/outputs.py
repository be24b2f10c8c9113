"""`motes outputs`."""

import json
from typing import Annotated, Any

import typer

from service.cli.groups import command
from service.cli.reporting import note, print_table
from service.cli.server_options import ServerOptions, connected

_COUNTS = ("delivered", "pending", "missed")


@command
def outputs(
    server: ServerOptions,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Show how the server's outputs are doing."""
    with connected(server) as (client, _):
        found = client.outputs()
    if not found:
        note("the server has no outputs; they are tables in its config file")
    elif as_json:
        print(*map(json.dumps, found), sep="\n")
    else:
        header = ["NAME", "TARGET", "STATE", *map(str.upper, _COUNTS), "ERROR"]
        print_table([header, *map(_cells, found)])


def _cells(output: dict[str, Any]) -> list[str]:
    counts = [f"{sum(output[key].values()):,}" for key in _COUNTS]
    return [output["name"], output["target"], output["state"], *counts, output["error"] or ""]
