"""`motes watch`."""

import json
import math
from collections.abc import Mapping
from contextlib import closing
from itertools import islice
from typing import Annotated, Any

import typer

from service.cli.groups import command
from service.cli.reporting import CommandError, gaps_as_notes, note
from service.cli.server_options import ServerOptions, connected


@command
def watch(
    stream: Annotated[str, typer.Argument(help="The stream's id.", metavar="ID")],
    server: ServerOptions,
    after: Annotated[
        int | None, typer.Option(help="Start after this seq; 0 replays the history.", min=0)
    ] = None,
    count: Annotated[int | None, typer.Option(help="Stop after this many.", min=1)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON estimate a line.")] = False,
) -> None:
    """Print a stream's estimates as they come, starting with its latest."""
    with connected(server, stream) as (client, found), gaps_as_notes():
        if found is None:
            raise CommandError(f"there is no stream '{stream}'")
        if after is None:
            after = max(0, found["seq"] - 1)
            if not found["seq"]:
                note(f"'{stream}' has no readings yet; waiting")
        shown = 0
        with closing(client.subscribe(stream, after=after)) as estimates:
            for estimate in islice(estimates, count):
                print(json.dumps(estimate) if as_json else describe(estimate), flush=True)
                shown += 1
        if shown != count:
            note(f"'{stream}' was deleted")


def describe(estimate: dict[str, Any]) -> str:
    """An estimate on one line."""
    cells = [f"seq {estimate['seq']}", f"t {estimate['t']}"]
    if "merged" in estimate:
        cells.append(f"merged from t {estimate['merged']['t']}")
    for name, reading in estimate["observed"].items():
        value = reading["value"]
        cells.append(f"{name} {'missing' if value is None else format(value, '.15g')}")
    for name, summary in (estimate["state"] | estimate["params"]).items():
        cells.append(f"{name} {labelled(summary)}")
    if estimate["ess"] not in (None, 1):  # an exact filter has one particle
        cells.append(f"ess {estimate['ess']:.0f}")
    cells += [f"[{warning['code']}]" for warning in estimate["warnings"]]
    return "  ".join(cells + [f"[alarm {name}]" for name in estimate.get("alarms", ())])


def describe_alarm(event: Mapping[str, Any]) -> str:
    return f"{event['name']} {event['state']}: {event['message']}"


def labelled(summary: dict[str, Any]) -> str:
    """A mean and its spread. The dashboard shows two sd, so this says that it shows one."""
    mean, sd = summary["mean"], summary["sd"]
    return _with_spread(mean, sd) + " (1 sd)" * bool(mean is not None and sd)


def _with_spread(mean: float | None, sd: float | None) -> str:
    if mean is None:
        return "unknown"
    if not sd:
        return f"{mean:.15g}"
    # As many digits as the sd makes significant, so that 1e9 + 0.5 is not shown as 1e9.
    digits = 3 + math.floor(math.log10(abs(mean) or sd)) - math.floor(math.log10(sd))
    return f"{float(f'{mean:.{min(max(digits, 1), 15)}g}'):.15g} +/- {float(f'{sd:.3g}'):g}"
