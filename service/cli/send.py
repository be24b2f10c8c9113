"""`motes send`."""

import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.file_options import FileArgument, FileOptions, opened
from service.cli.groups import command
from service.cli.model_options import (
    ModelOption,
    SettingOptions,
    check_time_unit,
    with_source_line,
)
from service.cli.reporting import CommandError, WarningTally, note, progress
from service.cli.server_options import ServerOptions, connected
from service.cli.watch import describe
from service.files import Reading, Readings
from service.files.resuming import RowIds, resume

if TYPE_CHECKING:
    from motes import Client

_TOO_MUCH = ("too_much_work", "batch_too_long", "body_too_large")


@command
def send(
    file: FileArgument,
    stream: Annotated[str, typer.Option(help="The stream's id.", metavar="ID")],
    options: FileOptions,
    model: ModelOption,
    settings: SettingOptions,
    server: ServerOptions,
    again: Annotated[
        bool, typer.Option("--again", help="Rows with no times are new, even if they look sent.")
    ] = False,
) -> None:
    """Post a file's readings, creating the stream if it is missing. Run it again to resume."""
    from motes import MotesError

    config = model | settings
    with connected(server, stream) as (client, found):
        try:
            shape = found or client.check(**config)
        except MotesError as error:
            raise CommandError(with_source_line(str(error), error.problem, config)) from None
        with opened(file, options, shape["channels"], shape["inputs"]) as readings:
            if found is None:
                check_time_unit(readings, config, shape["config"])
            # Asked only now: reading may have taken long, and a bad file must create nothing.
            found = client.create(stream, **config) if config or not found else client.get(stream)
            # One number piped in twice is two readings.
            again = again or (str(file) == "-" and len(readings.rows or ()) < 2)
            upload = _Upload(client, found, readings, options.skip_bad, again)
            upload.run()
    rows = f"{upload.accepted:,} reading{'s' * (upload.accepted != 1)}"
    left_out = f", left out {readings.left_out:,}" * bool(readings.left_out)
    print(f"sent {rows} to '{stream}'{left_out}{upload.warned}")
    if upload.estimate:
        print(describe(upload.estimate))


class _Upload:
    def __init__(
        self, client: "Client", stream: dict[str, Any], readings: Readings, skip: bool, again: bool
    ) -> None:
        self.accepted = 0
        self.warned = WarningTally()
        self.estimate: dict[str, Any] | None = None
        self._client, self._id, self._readings = client, stream["id"], readings
        self._skip = skip or readings.rows is None
        # A retry is safe while the stream remembers the whole batch's ids.
        self._size = min(1000, stream["config"]["history"])
        self._last_t = (stream["estimate"] or {}).get("t")
        self._early = 0
        names = list(readings.columns)
        self._done, self._ids = 0, RowIds(names, stream["seq"])
        resumes = readings.rows and (readings.time_column or not again)
        if readings.rows and resumes and (place := resume(readings.rows, names, stream["last_id"])):
            self._done, self._ids = place
            line = readings.rows[self._done - 1].line
            note(f"'{self._id}' ends with line {line} of the file; resuming after it")

    def run(self) -> None:
        rows = self._readings.rows
        if rows and not self._skip and self._done < len(rows) and self._is_early(rows[self._done]):
            raise CommandError(
                f"line {rows[self._done].line} is earlier than the last time of '{self._id}', "
                f"{self._last_t}; --skip-bad sends only the rows from then on"
            )
        with progress("sending", (rows and len(rows)) or None) as advance:

            def take(batch: list[Reading]) -> None:
                advance(len(batch))
                skipped = min(self._done, len(batch))
                self._done -= skipped
                self._take(batch[skipped:])

            try:
                self._readings.batches(take, self._size)
            except BaseException:
                if self.accepted and rows:
                    note(f"stopped after {self.accepted:,} readings; the same command resumes")
                raise
        self._report_early()

    def _take(self, batch: list[Reading]) -> None:
        identified = [(reading, self._ids.next(reading)) for reading in batch]
        fresh = [pair for pair in identified if not self._is_early(pair[0])]
        self._early += len(batch) - len(fresh)
        if fresh:
            self._report_early()
            self._post(fresh)

    def _report_early(self) -> None:
        if self._early:
            what = f"{self._early:,} rows from before the stream's last time, {self._last_t}"
            self._readings.leave_out(what, self._early)
            self._early = 0

    def _is_early(self, reading: Reading) -> bool:
        if isinstance(reading.time, datetime) and isinstance(self._last_t, str):
            try:
                last = datetime.fromisoformat(self._last_t.upper())
            except ValueError:  # a leap second; the server will judge
                return False
            return reading.time < last.replace(tzinfo=last.tzinfo or UTC)
        if isinstance(reading.time, int | float) and isinstance(self._last_t, int | float):
            return reading.time < self._last_t
        return False

    def _post(self, rows: list[tuple[Reading, str]]) -> None:
        from motes import MotesError

        batch = [self._readings.observation(reading) | {"id": key} for reading, key in rows]
        try:
            answer = self._client.send(self._id, batch, on_error="skip" if self._skip else "abort")
        except MotesError as error:
            if error.code in _TOO_MUCH and len(rows) > 1:
                self._post(rows[: len(rows) // 2])
                return self._post(rows[len(rows) // 2 :])
            if "index" not in error.problem:
                raise
            line = rows[error.problem["index"]][0].line
            # The server words it for someone who posted the batch themselves.
            cause = re.sub(r"^at index \d+: |\. Nothing was applied.*", "", str(error))
            raise CommandError(f"line {line}: {cause} (--skip-bad leaves such rows out)") from None
        self.accepted += answer["accepted"]
        self.warned.add(each for each in answer["estimates"] if not each.get("duplicate"))
        self.estimate = (answer["estimates"] or [self.estimate])[-1]
        if answer["duplicates"]:
            note(f"{answer['duplicates']:,} rows up to line {rows[-1][0].line} were there already")
        if rejected := answer["rejected"]:
            first = f"line {rows[rejected[0]['index']][0].line}: {rejected[0]['detail']}"
            more = f", and {len(rejected) - 1:,} more rows" * (len(rejected) > 1)
            self._readings.leave_out(first + more, len(rejected))
