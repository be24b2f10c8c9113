"""`motes fit`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.file_options import FileOptions, InputFile
from service.cli.groups import command
from service.cli.model_options import (
    Config,
    ModelOption,
    SettingOptions,
    assign,
    build_filter,
    check_time_unit,
)
from service.cli.reporting import CommandError, note, note_compiling, progress
from service.files.advice import refusals

if TYPE_CHECKING:
    from service.files import Reading, Readings


@command
def fit(
    options: FileOptions,
    model: ModelOption,
    settings: SettingOptions,
    file: Annotated[
        Path | None, typer.Argument(help="The readings, as for `filter`; - for standard input.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="smooth, likelihood, em, score, pmmh, particle_gibbs, pgas, smc2, temper, "
            "rare_event, optimize or rate. By default pmmh, or smooth if no parameter is unknown.",
            metavar="KIND",
        ),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(help="An option of the method, such as draws=2000.", metavar="NAME=VALUE"),
    ] = None,
    resume: Annotated[
        Path | None,
        typer.Option(
            help="Go on from the --json of an smc2 run on the file's first rows.", metavar="RESULT"
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="The whole result, as JSON.")] = False,
) -> None:
    """Analyse a whole file with no server: smooth it, or fit the model's parameters."""
    import orjson

    from service.cli.fit_report import report
    from smc_core import FilterError, offline

    source = None if file is None else InputFile(file, options)
    asked = source.with_model(model | settings) if source else model | settings
    running = build_filter(asked)
    config, plan = running.config, running.plan
    usual = "rate" if plan["filter"] == "change_points" else "smooth"
    earlier = _earlier(resume) if resume else None
    kind = method or ("smc2" if resume else "pmmh" if plan["parameters"] else usual)
    chosen: Config = {}
    for assignment in option or ():
        assign(chosen, assignment, "--option")
    rows: list[Reading] = []
    observations: list[dict[str, Any]] = []
    try:
        if "particles" in settings and "particles" in offline.check(kind, config, chosen):
            chosen = {"particles": settings["particles"]} | chosen
        offline.check(kind, config, chosen)
        if source:
            with source.named_in_errors():
                readings = source.readings(running.channels, running.inputs)
                check_time_unit(readings, asked, config)
                readings.batches(rows.extend)
                rows = _usable(config, readings, rows) if options.skip_bad else rows
                observations = [readings.observation(row) for row in rows]
        note_compiling()
        result = _run(kind, config, observations, chosen | {"resume": earlier})
    except FilterError as error:
        line = f"line {rows[error.details['index']].line}: " if "index" in error.details else ""
        raise CommandError(f"{line}{error}") from None
    for warning in result["warnings"]:
        note(f"{warning['code']}: {warning['message']}")
    sys.stdout.buffer.write(orjson.dumps(result) + b"\n" if as_json else report(result).encode())
    how = f", method {result['diagnostics']['method']}" if kind == "smooth" else ""
    note(f"ran {kind} on {len(rows):,} readings, seed {result['options']['seed']}{how}")


def _earlier(path: Path) -> Any:
    import orjson

    try:
        return orjson.loads(path.read_bytes()) or {}
    except OSError as error:
        raise CommandError(f"--resume: cannot read {path}: {error.strerror}") from None
    except orjson.JSONDecodeError:
        raise CommandError(f"--resume: {path} is not JSON; write it with --json") from None


def _usable(config: Config, readings: "Readings", rows: list["Reading"]) -> list["Reading"]:
    """The rows that the model takes: a count of 2.5, say, is left out."""
    refused = dict(refusals(config, [readings.observation(row) for row in rows]))
    for index, reason in refused.items():
        readings.leave_out(f"line {rows[index].line}: {reason}")
    return [row for index, row in enumerate(rows) if index not in refused]


def _run(kind: str, config: Config, observations: list[Any], options: Config) -> dict[str, Any]:
    from smc_core import offline

    with progress(kind, 100) as advance:
        shown = 0

        def show(share: float) -> None:
            nonlocal shown
            if (percent := int(100 * share)) > shown:
                advance(percent - shown)
                shown = percent

        return offline.fit(kind, config, observations, show, **options).to_dict()
