"""`motes filter`."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.file_options import FileArgument, FileOptions, InputFile
from service.cli.groups import command
from service.cli.model_options import ModelOption, SettingOptions, build_filter, check_time_unit
from service.cli.reporting import note, note_compiling


@command
def filter_file(
    file: FileArgument,
    options: FileOptions,
    model: ModelOption,
    settings: SettingOptions,
    plot: Annotated[
        Path | None, typer.Option(help="Also draw the readings and the band.", metavar="PNG")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON lines in place of CSV.")] = False,
) -> None:
    """Filter a file with no server, and print the estimates as CSV."""
    from service.cli.filtering.filter_run import FilterRun
    from service.cli.filtering.plot import Plot

    picture = Plot(plot) if plot else None
    source = InputFile(file, options)
    config = source.with_model(model | settings)
    running = build_filter(config)
    source.is_for(running.config)
    alarms = running.config.get("alarms")
    if any(alarm["when"] == "silent" for alarm in (alarms or {}).values()):
        note("a `silent` alarm goes by a server's clock, so it is never raised here")
    with source.named_in_errors():
        readings = source.readings(running.channels, running.inputs)
        check_time_unit(readings, config, running.config)
        note_compiling()
        run = FilterRun(running, readings, options.skip_bad, as_json, picture)
        try:
            run.to_the_end()
        except KeyboardInterrupt:
            if readings.rows is not None or not picture:
                raise  # otherwise this is how a live pipe ends, and the picture is still wanted
    plan = running.plan
    note(
        f"filtered {running.seq:,} readings{run.warned}; filter {plan['filter']}, "
        f"learning {plan['learning']}, seed {running.config['seed']}"
    )
    if alarms:
        counts = (f"{name} {run.happened[name, 'raised']:,}" for name in alarms)
        note(f"alarms raised: {', '.join(counts)}")
    if picture:
        picture.save(file.name, readings.columns)
