"""`motes export` and `motes import`."""

import gzip
import sys
import zlib
from pathlib import Path
from typing import Annotated

import typer

from service.cli.groups import command
from service.cli.reporting import CommandError
from service.cli.server_options import ServerOptions, connected
from service.cli.streams import StreamArgument
from service.cli.watch import describe
from service.files.options import counted


@command
def export(stream: StreamArgument, server: ServerOptions) -> None:
    """Print a stream's config and kept readings, as NDJSON for `motes import`."""
    with connected(server, stream) as (client, _):
        sys.stdout.buffer.write(client.export(stream))


@command
def import_file(
    file: Annotated[Path, typer.Argument(help="An export, gzipped or not; - for standard input.")],
    stream: Annotated[str, typer.Option(help="The new stream's id.", metavar="ID")],
    server: ServerOptions,
) -> None:
    """Create a stream from an export, by filtering its readings. It is whole or not at all."""
    with connected(server, stream) as (client, _):
        made = client.import_stream(stream, _text_of(file))
    kept = made["config"]["history"]
    lost = f"; it keeps only the last {kept:,}" * (made["seq"] > kept)
    print(f"imported {counted(made['seq'], 'reading')} to '{stream}'{lost}")
    if made["estimate"]:
        print(describe(made["estimate"]))


def _text_of(file: Path) -> bytes:
    """In UTF-8. Windows PowerShell's `>` writes UTF-16."""
    try:
        data = sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        return data.decode("utf-16").encode() if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise CommandError(
            f"cannot read {file}: {getattr(error, 'strerror', '') or error}"
        ) from None
