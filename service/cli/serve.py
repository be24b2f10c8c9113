"""`motes serve`."""

from pathlib import Path
from typing import Annotated

import typer


def serve(
    host: Annotated[
        str | None, typer.Option(help="Address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="Port to listen on; 0 takes a free one.", show_default="8000")
    ] = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(help="Where streams are kept.", show_default="the user's data directory"),
    ] = None,
    in_memory: Annotated[bool, typer.Option("--in-memory", help="Keep nothing on disk.")] = False,
    nats: Annotated[
        str | None, typer.Option(help="Keep streams in NATS JetStream, at these URLs (a,b,c).")
    ] = None,
    config: Annotated[Path | None, typer.Option(help="A TOML config file.")] = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Add simulated live streams, which are never stored.")
    ] = False,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback with no token.")
    ] = False,
    tls_cert: Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's private key.")] = None,
    log_format: Annotated[
        str | None, typer.Option(help="text or json.", show_default="text")
    ] = None,
) -> None:
    """Run the service. Each flag is also a MOTES_* variable and a key of the config file."""
    flags = {name: value for name, value in locals().items() if value is not None}
    flags = {name: value for name, value in flags.items() if value is not False}

    from service.settings.server import SettingsError, load_settings
    from service.storage.store import StoreRefused

    try:
        settings = load_settings(**flags)
        if settings.exposed and not settings.insecure:
            raise SettingsError(
                f"listening on {settings.host} would let anyone on the network change or delete"
                " streams. Set MOTES_TOKEN or tokens in the config file, or pass --insecure."
            )
        from service.api.server import run

        run(settings)
    except (SettingsError, StoreRefused) as error:
        typer.echo(f"motes: {error}", err=True)
        raise typer.Exit(1) from None
