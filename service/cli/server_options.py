"""The flags that say which server to talk to."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from service.cli.groups import Group
from service.cli.reporting import CommandError

if TYPE_CHECKING:
    from motes import Client


#: A list of the streams with this prefix is the cheapest request that needs a token.
_NO_SUCH_PREFIX = "-"


class Server(NamedTuple):
    url: str | None
    token: str | None
    retry_for: float


def _flag(meaning: str, **more: Any) -> Any:
    return typer.Option(help=meaning, rich_help_panel="The server", **more)


def _server(
    url: Annotated[str | None, _flag("Or MOTES_URL.", show_default="http://127.0.0.1:8000")] = None,
    token: Annotated[str | None, _flag("Or MOTES_TOKEN.")] = None,
    retry_for: Annotated[
        float, _flag("How long to wait for a server that goes away.", metavar="SECONDS", min=0)
    ] = 60,
) -> Server:
    return Server(url, token, retry_for)


ServerOptions = Annotated[Server, Group(_server)]


@contextmanager
def connected(
    server: Server, stream: str | None = None
) -> Iterator[tuple["Client", dict[str, Any] | None]]:
    """A client, and the stream if it exists. A `MotesError` in the block ends the command."""
    from motes import Client, MotesError

    try:
        # A server that is not there at the start is more likely a wrong URL than a restart.
        with Client(server.url, server.token, retry_for=min(1, server.retry_for)) as first:
            found = None if stream is None else first.get(stream)
            if stream is None:
                first.list(_NO_SUCH_PREFIX)
    except ValueError as error:
        raise CommandError(str(error)) from None
    except MotesError as error:
        if error.code != "stream_not_found" and (stream or error.code != "forbidden"):
            advice = {"unreachable": "; start `motes serve`, or set --url"}.get(error.code, "")
            advice = "; give it with --token or MOTES_TOKEN" if error.status == 401 else advice
            raise CommandError(f"{error}{advice}") from None
        found = None
    try:
        with Client(server.url, server.token, retry_for=server.retry_for) as client:
            yield client, found
    except MotesError as error:
        raise CommandError(str(error)) from None
