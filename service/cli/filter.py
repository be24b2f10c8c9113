"""`motes filter`."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.file_options import FileArgument, FileOptions, InputFile, refused_row
from service.cli.groups import command
from service.cli.model_options import ModelOption, SettingOptions, build_filter, check_time_unit
from service.cli.reporting import CommandError, WarningTally, note, note_compiling, progress
from service.cli.watch import describe_alarm

if TYPE_CHECKING:
    from service.files import Reading, Readings
    from smc_core import Filter
    from smc_core.alarms.events import Event

#: Later alarm events are only counted.
_EVENTS_TOLD = 100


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
    import orjson

    from service.cli.plot import Plot
    from service.estimate_table import Table

    picture = Plot(plot) if plot else None
    source = InputFile(file, options)
    config = source.with_model(model | settings)
    running = build_filter(config)
    source.is_for(running.config)
    table: Table | None = None
    warned, happened = WarningTally(), Counter[tuple[str, str]]()
    alarms = running.config.get("alarms")
    if any(alarm["when"] == "silent" for alarm in (alarms or {}).values()):
        note("a `silent` alarm goes by a server's clock, so it is never raised here")

    def write(estimates: list[dict[str, Any]], events: list["Event"]) -> None:
        nonlocal table
        lines = [orjson.dumps(estimate) for estimate in estimates]
        if as_json:
            sys.stdout.buffer.write(b"\n".join([*lines, b""]))
        elif lines:
            if table is None:
                latest = orjson.dumps(_with_every_part(estimates[-1], running))
                table = Table(latest, source.options.merges, alarms and [*alarms])
                sys.stdout.buffer.write(_plain_lines(table.header()))
            sys.stdout.buffer.write(_plain_lines(table.rows(lines)))
        sys.stdout.buffer.flush()
        warned.add(estimates)
        for event in events:
            if happened.total() < _EVENTS_TOLD:
                note(f"at t = {event['t']}, alarm {describe_alarm(event)}")
            happened[event["name"], event["state"]] += 1
        if picture:
            picture.add(estimates)

    with source.named_in_errors():
        readings = source.readings(running.channels, running.inputs)
        check_time_unit(readings, config, running.config)
        note_compiling()
        try:
            _run(running, readings, options.skip_bad or readings.rows is None, write)
        except KeyboardInterrupt:
            if readings.rows is not None or not picture:
                raise  # otherwise this is how a live pipe ends, and the picture is still wanted
    plan = running.plan
    note(
        f"filtered {running.seq:,} readings{warned}; filter {plan['filter']}, "
        f"learning {plan['learning']}, seed {running.config['seed']}"
    )
    if alarms:
        counts = (f"{name} {happened[name, 'raised']:,}" for name in alarms)
        note(f"alarms raised: {', '.join(counts)}")
    if picture:
        picture.save(file.name, readings.columns)


def _run(
    running: "Filter",
    readings: "Readings",
    skip: bool,
    write: Callable[[list[dict[str, Any]], list["Event"]], None],
) -> None:
    from smc_core import ObservationError

    def take(rows: list["Reading"]) -> None:
        observations = [readings.observation(row) for row in rows]
        now = time.time() if running.config["clock"] == "arrival" else None
        try:
            batch = running.update_many(observations, now=now, on_error="skip" if skip else "abort")
        except ObservationError as error:
            row = rows[error.details["index"]]
            raise CommandError(refused_row(readings, row, str(error), running.config)) from None
        for index, refusal in batch.rejected:
            readings.leave_out(f"line {rows[index].line}: {refusal}")
        write([estimate.to_dict() for estimate in batch.estimates], batch.alarm_events)
        advance(len(rows))

    total = len(readings.rows) if readings.rows else None
    with progress("filtering", total, shown=not sys.stdout.isatty()) as advance:
        readings.batches(take, size=max(1, min(1000, int(0.5 / running.cost))))


def _with_every_part(estimate: dict[str, Any], running: "Filter") -> dict[str, Any]:
    """The first estimates have no `smoothed` yet, but the header needs its columns."""
    if running.config["lag"] and not estimate.get("smoothed"):
        return estimate | {"smoothed": {key: estimate[key] for key in ("seq", "t", "state")}}
    return estimate


def _plain_lines(text: str) -> bytes:
    return text.replace("\r\n", "\n").encode()
