"""`motes backup`."""

from pathlib import Path
from typing import Annotated

import typer


def backup(
    destination: Annotated[Path, typer.Argument(help="A new directory for the copy.")],
    data_dir: Annotated[
        Path | None, typer.Option(help="The store to copy.", show_default="as for serve")
    ] = None,
    config: Annotated[Path | None, typer.Option(help="The server's config file.")] = None,
) -> None:
    """Copy the store, even while a server is using it. The copy is a data directory."""
    from service.settings.server import SettingsError, load_settings
    from service.storage.sqlite_file import back_up
    from service.storage.store import StoreRefused

    try:
        settings = load_settings(config, **({"data_dir": data_dir} if data_dir else {}))
        if settings.in_memory:
            raise SettingsError("these settings keep nothing on disk; give --data-dir")
        if settings.nats:
            raise SettingsError("these settings keep streams in NATS; back up its servers' disks")
        count = back_up(settings.directory, destination)
    except (SettingsError, StoreRefused) as error:
        typer.echo(f"motes: {error}", err=True)
        raise typer.Exit(1) from None
    typer.echo(f"Copied {count} streams. To use them: motes serve --data-dir {destination}")
