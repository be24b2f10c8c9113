"""`motes send`."""

import gc
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.file_options import FileArgument, FileOptions, InputFile, refused_row
from service.cli.groups import command
from service.cli.model_options import (
    Config,
    DescriptionOptions,
    ModelOption,
    SettingOptions,
    check_time_unit,
    with_source_line,
)
from service.cli.reporting import CommandError, WarningTally, note, progress
from service.cli.server_options import ServerOptions, connected
from service.cli.watch import describe
from service.files import FileError
from service.files.options import counted

if TYPE_CHECKING:
    from motes import Client
    from service.files import Reading, Readings
    from service.files.parts import ReadingPart
    from service.files.series import Series

_TOO_MUCH = ("too_much_work", "batch_too_long", "body_too_large")
#: A long file goes in longer batches, which cost less for each row.
_USUAL_BATCH, _LONGEST_BATCH = 1000, 5000
_IN_PLACE = ("title", "unit", "labels", "alarms", "history")


@command
def send(
    file: FileArgument,
    stream: Annotated[str, typer.Option(help="The stream's id.", metavar="ID")],
    options: FileOptions,
    model: ModelOption,
    settings: SettingOptions,
    descriptions: DescriptionOptions,
    server: ServerOptions,
    history: Annotated[
        int | None,
        typer.Option(
            help="How many readings the stream keeps.", metavar="N", min=1, show_default="10,000"
        ),
    ] = None,
    again: Annotated[
        bool, typer.Option("--again", help="Rows with no times are new, even if they look sent.")
    ] = False,
    each: Annotated[
        bool, typer.Option("--each", help="A stream ID.NAME for each sensor or column of the file.")
    ] = False,
) -> None:
    """Post a file's readings, creating the stream if it is missing. Run it again to resume."""
    source = InputFile(file, options)
    with connected(server, stream) as (client, found), source.named_in_errors():
        found = None if each else found
        config = model | settings if found else source.with_model(model | settings)
        in_place = descriptions | ({} if history is None else {"history": history})
        shape = found or _checked(client, config | in_place)
        source.is_for(shape["config"])

        def start(stream_id: str, readings: "Readings", exists: bool = False) -> _Upload:
            # Asked only now: reading may have taken long, and a bad file must create nothing.
            if exists:
                made = _brought_to(client, stream_id, config, in_place)
            else:
                made = client.create(stream_id, **config | in_place)
            # One number piped in twice is two readings.
            is_new = again or (source.is_standard_input and len(readings.rows or ()) < 2)
            return _Upload(client, made, readings, options.skip_bad, is_new)

        if each:
            uploads = _send_each(client, source, stream, config, shape, start)
        else:
            readings = _one_series(source, shape)
            if found is None:
                check_time_unit(readings, config, shape["config"])
            uploads = [start(stream, readings, found is not None)]
            uploads[0].check()
            uploads[0].run()
    for upload in uploads:
        print(upload.summary())


def _brought_to(client: "Client", stream_id: str, config: Config, patch: Config) -> dict[str, Any]:
    """A stream that exists, which must match `config`, with the keys of `patch` as given."""
    stream = client.get(stream_id)
    held = stream["config"]
    if config:
        unasked = {key: held[key] for key in _IN_PLACE if key in held}
        stream = client.create(stream_id, **unasked | config)
    if "labels" in patch:
        patch = patch | {"labels": held.get("labels", {}) | patch["labels"]}
    # A patch needs the admin right, which a run with nothing to change should not.
    is_same = all(held.get(key) == value for key, value in patch.items())
    return stream if is_same else client.patch(stream_id, **patch)


def _checked(client: "Client", config: Config) -> dict[str, Any]:
    from motes import MotesError

    try:
        return client.check(**config)
    except MotesError as error:
        raise CommandError(with_source_line(str(error), error.problem, config)) from None


def _one_series(source: InputFile, shape: dict[str, Any]) -> "Readings":
    from service.files.columns import SeveralColumnsError
    from service.files.sensors import SeveralSensorsError

    try:
        return source.readings(shape["channels"], shape["inputs"])
    except (SeveralSensorsError, SeveralColumnsError) as error:
        raise FileError(f"{error}, or add --each for a stream for each") from None


def _send_each(
    client: "Client",
    source: InputFile,
    prefix: str,
    config: Config,
    shape: dict[str, Any],
    start: Callable[[str, "Readings", bool], "_Upload"],
) -> list["_Upload"]:
    """Every series is read, and checked against its stream, before any is sent."""
    from motes import MotesError
    from service.files.series import EachSeries

    split = EachSeries(
        source.opened, source.options, shape["channels"], shape["inputs"], prefix, source.note
    )
    uploads: dict[str, _Upload] = {}

    def exists(series: "Series") -> bool:
        try:
            channels = client.get(series.stream)["channels"]
        except MotesError as error:
            if error.code != "stream_not_found":
                raise
            check_time_unit(series.readings, config, shape["config"])
            return False
        if channels != shape["channels"]:
            raise CommandError(f"'{series.stream}' has another model; give it with --model")
        return True

    def upload(series: "Series") -> _Upload:
        if series.stream not in uploads:
            uploads[series.stream] = start(series.stream, series.readings, exists(series))
            uploads[series.stream].check()
        return uploads[series.stream]

    if split.is_live:
        split.follow(lambda series: upload(series).run(shown=False))
        return list(uploads.values())
    for series in list(filter(exists, split.series)):
        upload(series)
    for series in split.series:
        upload(series).run()
    return [uploads[series.stream] for series in split.series]


class _Upload:
    def __init__(
        self,
        client: "Client",
        stream: dict[str, Any],
        readings: "Readings",
        skip: bool,
        again: bool,
    ) -> None:
        from service.files.resuming import RowIds, resume

        self.accepted = 0
        self.warned = WarningTally()
        self.estimate: dict[str, Any] | None = None
        self._client, self._id, self._readings = client, stream["id"], readings
        self._config = stream["config"]
        self._skip = skip or readings.rows is None
        size = min(max(len(readings.rows or ()) // 100, _USUAL_BATCH), _LONGEST_BATCH)
        # A retry is safe while the stream remembers the whole batch's ids.
        self._size = min(size, stream["config"]["history"])
        self._last_t = (stream["estimate"] or {}).get("t")
        self._early = 0
        self._wanted = "warned"
        names = list(readings.columns)
        self._done, self._ids = 0, RowIds(names, stream["seq"])
        resumes = readings.rows and (readings.time_column or not again)
        if (
            readings.rows
            and resumes
            and (place := resume(readings.rows.parts(), names, stream["last_id"]))
        ):
            self._done, self._ids = place
            line = readings.rows[self._done - 1].line
            note(f"'{self._id}' ends with line {line} of the file; resuming after it")

    def summary(self) -> str:
        count = self._readings.left_out
        left_out = f", left out {count:,}" * bool(count)
        sent = f"sent {counted(self.accepted, 'reading')} to '{self._id}'{left_out}{self.warned}"
        if self.accepted > (history := self._config["history"]):
            sent += f"; it keeps only the last {history:,} (--history N keeps more)"
        return f"{sent}\n{describe(self.estimate)}" if self.estimate else sent

    def check(self) -> None:
        rows = self._readings.rows
        if rows and not self._skip and self._done < len(rows) and self._is_early(rows[self._done]):
            advice = "--skip-bad sends only the rows from then on"
            if self._is_early(rows[-1]):
                advice = "so is the whole file, which needs a stream of its own"
            raise CommandError(
                f"line {rows[self._done].line} is earlier than the last time of '{self._id}', "
                f"{self._last_t}; {advice}"
            )

    def run(self, shown: bool = True) -> None:
        from service.files.parts import ReadingPart, in_parts_of

        rows, history = self._readings.rows, self._config["history"]
        if rows and (count := len(rows) - self._done) > history:
            note(
                f"'{self._id}' will filter all {count:,} rows, but keep only the last {history:,};"
                f" to keep them all, stop and send to a new stream with --history {count}"
            )
        with progress("sending", (rows and len(rows)) or None, shown) as advance:

            def take(part: ReadingPart) -> None:
                advance(len(part))
                skipped = min(self._done, len(part))
                self._done -= skipped
                self._take(part.cut(slice(skipped, None)))

            try:
                if rows is None:
                    width = len(self._readings.columns)
                    self._readings.batches(lambda new: take(ReadingPart.of(new, width)), self._size)
                else:
                    for part in in_parts_of(self._size, rows.parts()):
                        take(part)
            except BaseException:
                if self.accepted and rows:
                    note(f"stopped after {self.accepted:,} readings; the same command resumes")
                raise
        self._report_early()

    def _take(self, part: "ReadingPart") -> None:
        ids = self._ids.of(part)
        if part and self._is_early(part.row(0)):  # unless the stream merges, they are in order
            kept = [at for at, row in enumerate(part) if not self._is_early(row)]
            self._early += len(part) - len(kept)
            part, ids = part.cut(kept), [ids[at] for at in kept]
        if part:
            self._report_early()
            self._post(part, self._readings.observations_of(part, ids))
            # httpx leaves each answer in a cycle: too few objects to wake the collector, but large.
            gc.collect(1)

    def _report_early(self) -> None:
        if self._early:
            what = f"{self._early:,} rows from before the stream's last time, {self._last_t}"
            self._readings.leave_out(what, self._early)
            self._early = 0

    def _is_early(self, reading: "Reading") -> bool:
        if self._config.get("late") == "merge":  # the server will judge
            return False
        if isinstance(reading.time, datetime) and isinstance(self._last_t, str):
            try:
                last = datetime.fromisoformat(self._last_t.upper())
            except ValueError:  # a leap second; the server will judge
                return False
            return reading.time < last.replace(tzinfo=last.tzinfo or UTC)
        if isinstance(reading.time, int | float) and isinstance(self._last_t, int | float):
            return reading.time < self._last_t
        return False

    def _post(self, rows: "ReadingPart", batch: list[dict[str, Any]]) -> None:
        from motes import MotesError

        query = {"on_error": "skip" if self._skip else "abort", "estimates": self._wanted}
        try:
            answer = self._client._send_plain(self._id, batch, **query)
        except MotesError as error:
            if error.code == "invalid_request" and self._wanted != "all":
                self._wanted = "all"  # an older server
                return self._post(rows, batch)
            if error.code in _TOO_MUCH and (half := len(rows) // 2):
                self._post(rows.cut(slice(half)), batch[:half])
                return self._post(rows.cut(slice(half, None)), batch[half:])
            if "index" not in error.problem:
                raise
            row = rows.row(error.problem["index"])
            # The server words it for someone who posted the batch themselves.
            cause = re.sub(r"^at index \d+: |\. Nothing was applied.*", "", str(error))
            raise CommandError(refused_row(self._readings, row, cause, self._config)) from None
        self.accepted += answer["accepted"]
        warned = (each for each in answer["estimates"] if each.get("warnings"))
        self.warned.add(each for each in warned if not each.get("duplicate"))
        self.estimate = (answer["estimates"] or [self.estimate])[-1]
        if answer["duplicates"]:
            note(f"{answer['duplicates']:,} rows up to line {rows.lines[-1]} were there already")
        if rejected := answer["rejected"]:
            first = f"line {rows.lines[rejected[0]['index']]}: {rejected[0]['detail']}"
            more = f", and {len(rejected) - 1:,} more rows" * (len(rejected) > 1)
            self._readings.leave_out(first + more, len(rejected))
