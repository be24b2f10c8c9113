"""`motes list`, `history`, `patch`, `retract` and `delete`."""

import json
import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.groups import command
from service.cli.model_options import (
    DescriptionOptions,
    ModelOption,
    SettingOptions,
    labels_of,
    with_source_line,
)
from service.cli.reporting import CommandError, note, print_table
from service.cli.server_options import ServerOptions, connected
from service.cli.watch import describe, labelled
from service.files.options import counted

if TYPE_CHECKING:
    from motes._calls import Part

StreamArgument = Annotated[str, typer.Argument(help="The stream's id.", metavar="ID")]
_AsJson = Annotated[bool, typer.Option("--json", help="One JSON object a line.")]


class Sort(StrEnum):
    id = "id"
    updated = "updated"
    health = "health"


class Order(StrEnum):
    asc = "asc"
    desc = "desc"


@command
def list_streams(
    server: ServerOptions,
    prefix: Annotated[str, typer.Option(help="Ids that start with this.")] = "",
    label: Annotated[
        list[str] | None, typer.Option(help="Streams with this label.", metavar="KEY=VALUE")
    ] = None,
    sort: Annotated[
        Sort, typer.Option(help="updated: newest first. health: worst first.")
    ] = Sort.id,
    as_json: _AsJson = False,
) -> None:
    """List streams, with their health and latest estimate."""
    with connected(server) as (client, _):
        streams = client.list(prefix, labels=labels_of(label), sort=sort.value)
    if not streams:
        note("there are no such streams")
    elif as_json:
        print(*map(json.dumps, streams), sep="\n")
    else:
        print_table(
            [["ID", "HEALTH", "SEQ", "UPDATED", "ESTIMATE", "TITLE"], *map(_cells, streams)]
        )


def _cells(stream: dict[str, Any]) -> list[str]:
    estimate = stream.get("estimate")
    summaries = (estimate["state"] or estimate["params"]).items() if estimate else ()
    first = next((f"{name} {labelled(summary)}" for name, summary in summaries), "")
    updated = f"{stream['updated'][:19]}Z" if stream.get("updated") else ""
    health, seq = stream["health"]["status"], str(stream.get("seq", ""))
    return [stream["id"], health, seq, updated, first, stream.get("title", "")]


@command
def history(
    stream: StreamArgument,
    server: ServerOptions,
    start: Annotated[
        str | None, typer.Option("--from", help="The earliest time.", metavar="T")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", help="The latest time.", metavar="T")] = None,
    last: Annotated[
        int | None, typer.Option(help="Only the latest so many.", metavar="N", min=1)
    ] = None,
    points: Annotated[
        int | None, typer.Option(help="Thin to so many, keeping the extremes.", metavar="N", min=1)
    ] = None,
    order: Annotated[Order, typer.Option(help="desc: newest first.")] = Order.asc,
    as_json: _AsJson = False,
) -> None:
    """Print a stream's kept estimates, as CSV."""
    part: Part = {"start": start, "end": end, "last": last, "points": points, "order": order.value}
    with connected(server, stream) as (client, _):
        if as_json:
            for estimate in client.history(stream, frame=False, **part):
                print(json.dumps(estimate))
        else:
            sys.stdout.buffer.write(client.history_csv(stream, **part).encode())


@command
def patch(
    stream: StreamArgument,
    model: ModelOption,
    settings: SettingOptions,
    descriptions: DescriptionOptions,
    server: ServerOptions,
    history: Annotated[
        int | None, typer.Option(help="How many readings the stream keeps.", metavar="N", min=1)
    ] = None,
) -> None:
    """Change a stream's config. `--set KEY=null` gives a key its default."""
    from motes import MotesError

    changes = model | settings | descriptions | ({} if history is None else {"history": history})
    if isinstance(settings.get("labels"), dict):
        changes["labels"] = settings["labels"] | descriptions.get("labels", {})
    if not changes:
        raise CommandError("nothing to change; give --title, --model, --set KEY=VALUE or the like")
    with connected(server, stream) as (client, _):
        try:
            _report(client.patch(stream, **changes), f"patched '{stream}'")
        except MotesError as error:
            raise CommandError(with_source_line(str(error), error.problem, changes)) from None


@command
def retract(
    stream: StreamArgument,
    seqs: Annotated[list[int], typer.Argument(help="Each reading's seq.", metavar="SEQ...")],
    server: ServerOptions,
) -> None:
    """Have a stream go on as if these readings had never come."""
    with connected(server, stream) as (client, _):
        for seq in seqs:
            _report(client.retract(stream, seq), f"retracted seq {seq} of '{stream}'")


def _report(stream: dict[str, Any], done: str) -> None:
    print(f"{done}; {stream['refiltered']['message']}" if "refiltered" in stream else done)
    if stream["estimate"]:
        print(describe(stream["estimate"]))


@command
def delete(
    server: ServerOptions,
    stream: Annotated[str | None, typer.Argument(help="The stream's id.", metavar="[ID]")] = None,
    prefix: Annotated[
        str | None, typer.Option(help="In place of ID: every stream whose id starts with this.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only count them.")] = False,
) -> None:
    """Delete a stream with its history, or many."""
    if (stream is None) == (not prefix):
        raise typer.BadParameter("give either a stream's id, or a --prefix that is not empty")
    # It does not ask for the stream first: a damaged one can be deleted, but not read.
    with connected(server) as (client, _):
        try:
            if prefix:
                what = counted(client.delete_all(prefix, dry_run=dry_run), "stream")
            elif stream is not None:
                (client.get if dry_run else client.delete)(stream)
                what = f"'{stream}'"
        except ValueError as error:
            raise CommandError(str(error)) from None
    print(f"would delete {what}" if dry_run else f"deleted {what}")
