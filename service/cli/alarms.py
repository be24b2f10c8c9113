"""`motes alarms`."""

import json
from collections.abc import Iterator
from contextlib import closing, nullcontext
from itertools import islice
from typing import Annotated, Any

import typer

from service.cli.groups import command
from service.cli.reporting import CommandError, gaps_as_notes, note, print_table
from service.cli.server_options import ServerOptions, connected
from service.cli.watch import describe_alarm


@command
def alarms(
    server: ServerOptions,
    stream: Annotated[
        str | None, typer.Argument(help="List this stream's past events.", metavar="[ID]")
    ] = None,
    prefix: Annotated[str, typer.Option(help="Streams whose ids start with this.")] = "",
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Then print each event as it comes.")
    ] = False,
    count: Annotated[
        int | None, typer.Option(help="Stop following after this many.", min=1)
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """List the alarms that are raised now, or one stream's past events."""
    if stream is not None and prefix:
        raise typer.BadParameter("give either a stream's id or --prefix, not both")
    if count and not follow:
        raise typer.BadParameter("--count needs --follow")

    def show(event: dict[str, Any]) -> None:
        line = f"{event['at'][:19]}Z  {event['stream']}  {describe_alarm(event)}"
        print(json.dumps(event) if as_json else line, flush=True)

    with connected(server, stream) as (client, found), gaps_as_notes():
        if stream is not None and found is None:
            raise CommandError(f"there is no stream '{stream}'")
        # Begun before the listing, so that nothing falls between the two.
        following = client.follow_alarms(stream or prefix) if follow else None
        with closing(following) if following else nullcontext():
            if stream is None:
                listed = client.alarms(prefix)
                _print_raised(listed, as_json)
            else:
                listed = client.alarm_events(stream)
                for event in listed:
                    show(event)
            if not listed:
                note("no alarm is raised" if stream is None else f"'{stream}' has had no alarm")
            for event in islice(_new(following or iter(()), listed, stream), count):
                show(event)


def _new(
    events: Iterator[dict[str, Any]], listed: list[dict[str, Any]], stream: str | None
) -> Iterator[dict[str, Any]]:
    shown = {each["id"] for each in listed}
    return (each for each in events if each["id"] not in shown and stream in (None, each["stream"]))


def _print_raised(raised: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        for alarm in raised:
            print(json.dumps(alarm), flush=True)
    elif raised:
        rows = [
            [each["stream"], each["name"], each["when"], f"{each['at'][:19]}Z", each["message"]]
            for each in raised
        ]
        print_table([["STREAM", "ALARM", "WHEN", "RAISED", "MESSAGE"], *rows])
