"""The `motes` command.

Each command imports what is heavy inside its function, so that `--help` and the client commands
start without Numba.
"""

import gc

import typer

from service.cli.alarms import alarms
from service.cli.backup import backup
from service.cli.check import check
from service.cli.filter import filter_file
from service.cli.fit import fit
from service.cli.migrate import migrate
from service.cli.models import models
from service.cli.outputs import outputs
from service.cli.send import send
from service.cli.serve import serve
from service.cli.streams import delete, history, list_streams, patch, retract
from service.cli.transfer import export, import_file
from service.cli.watch import watch

app = typer.Typer(
    help="Streaming particle filters: post sensor readings, get filtered estimates.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from service.release import VERSION

        typer.echo(f"motes {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", help="Print the version.", callback=_print_version, is_eager=True
    ),
) -> None:
    pass


app.command()(serve)
app.command()(send)
app.command()(watch)
app.command("list")(list_streams)
app.command()(alarms)
app.command()(outputs)
app.command()(history)
app.command()(patch)
app.command()(retract)
app.command()(delete)
app.command()(export)
app.command("import")(import_file)
app.command("filter")(filter_file)
app.command()(fit)
app.command()(check)
app.command()(models)
app.command()(backup)
app.command()(migrate)


def main() -> None:
    # Imports and a model's graph make many objects and little garbage.
    gc.set_threshold(50_000, 20, 20)
    try:
        app(prog_name="motes")
    finally:
        gc.freeze()  # or Python goes through all of them several times as it exits
