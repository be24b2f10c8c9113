"""The `motes` command, run in this process: a subprocess would spend its time on imports."""

from typer.testing import CliRunner

from service.cli import app


def motes(*arguments, status=0, stdin=None):
    """Run a command that must end with `status`. The result has `stdout` and `stderr`."""
    words = [str(argument) for argument in arguments]
    result = CliRunner().invoke(app, words, input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
