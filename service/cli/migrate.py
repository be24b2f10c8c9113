"""`motes migrate`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from service.settings.server import Settings


def migrate(
    data_dir: Annotated[
        Path | None, typer.Argument(help="A stopped server's data directory, or a backup of one.")
    ] = None,
    nats: Annotated[str | None, typer.Option(help="The cluster's NATS URLs (a,b,c).")] = None,
    config: Annotated[Path | None, typer.Option(help="A cluster node's config file.")] = None,
    from_name: Annotated[
        str | None, typer.Option(help="Copy the store of this nats_name instead, to reshard it.")
    ] = None,
) -> None:
    """Copy a SQLite store into a cluster, with history and learned state. It can be run again."""
    import asyncio

    from service.settings.server import SettingsError, load_settings
    from service.storage.sqlite_file import FILE_NAME
    from service.storage.store import StoreError

    try:
        settings = load_settings(config, **({"nats": nats} if nats else {}))
        if not settings.nats:
            raise SettingsError("give the cluster with --nats, MOTES_NATS or --config")
        if (data_dir is None) == (from_name is None):
            raise SettingsError("give either a data directory or --from-name")
        if from_name == settings.nats_name:
            raise SettingsError("give the new store another nats_name than --from-name")
        if data_dir is None:
            origin = load_settings(config, nats=settings.nats, nats_name=from_name)
        elif (data_dir / FILE_NAME).exists():
            origin = load_settings(config, data_dir=data_dir)
        else:
            raise SettingsError(f"there is no store in {data_dir}")
        counts = asyncio.run(_migrate(origin, settings))
    except (SettingsError, StoreError) as error:
        typer.echo(f"motes: {error}", err=True)
        raise typer.Exit(1) from None
    typer.echo(
        f"Streams copied: {counts['copied']}. Already there: {counts['present']}."
        f" Not copied: {counts['failed']}."
    )
    raise typer.Exit(1 if counts["failed"] else 0)


async def _migrate(origin: "Settings", settings: "Settings") -> Counter[str]:
    from contextlib import AsyncExitStack

    from rich.console import Console
    from rich.progress import Progress

    from service.storage import open_store
    from service.streams.log import migration

    counts: Counter[str] = Counter()
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    async with AsyncExitStack() as stack:
        stack.push_async_callback((source := await open_store(origin, create=False)).close)
        stack.push_async_callback((target := await open_store(settings)).close)
        progress = Progress(console=console, transient=True, disable=not console.is_terminal)
        bar = stack.enter_context(progress).add_task("Copying", total=await source.count())

        def report(stream_id: str, verdict: str, reason: str) -> None:
            counts[verdict] += 1
            progress.advance(bar)
            if reason:
                console.print(f"motes: stream '{stream_id}' was not copied: {reason}")

        await migration.migrate(source, target, report)
    return counts
