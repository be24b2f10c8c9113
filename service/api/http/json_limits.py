"""Refusing JSON that holds more than its route could use, before any of it is built."""

from collections.abc import Iterator
from typing import NamedTuple

from service.api.http.json_shape import Shape, scan
from service.refusal import Refusal
from service.settings.server import Limits

#: A model's text has at most 100,000 characters, so it names fewer things than this.
_MOST_NAMES = 50_000
_MOST_SETTINGS = 1000
#: What a config holds beside its tables: 1,000 `valid` codes for each of 1,000 channels.
_MOST_OTHER_VALUES = 1_100_000
#: Arrays and objects for each observation, and as many strings: enough for a message's envelope.
_PARTS_EACH = 10


class Bound(NamedTuple):
    """The most of one of `Shape`'s counts, and the key of `[limits]` from which that follows."""

    measure: str
    most: int
    what: str
    limit: str | None = None

    def refusal(self) -> Refusal:
        source = f" (limits.{self.limit})" if self.limit else ""
        detail = f"the JSON holds over {self.most:,} {self.what}, which is this server's most"
        if self.limit == "batch":
            return Refusal(413, "batch_too_long", f"{detail}{source}; send it in parts")
        return Refusal(422, "limit_exceeded", detail + source, pointer="")


def within(text: bytes, bounds: list[Bound]) -> Iterator[Shape]:
    """`scan`, which ends in a refusal at the first block that passes a bound."""
    for shape in scan(text):
        for bound in bounds:
            if getattr(shape, bound.measure) > bound.most:
                raise bound.refusal()
        yield shape


def check(text: bytes, bounds: list[Bound]) -> None:
    for _ in within(text, bounds):
        pass


def of_route(path: str, limits: Limits) -> list[Bound]:
    """A new route's body is held to what a config may be, until it is named here."""
    parts = path.split("/")
    action = parts[4] if len(parts) == 5 and parts[2] == "streams" else None
    if action in ("observations", "import", "file") or path.endswith(("/write", "/write_lp")):
        return []  # not one JSON text, or not always: their readers bound them
    if path == "/v1/senml" or path.startswith("/v1/hooks/"):
        return _of_messages(limits)
    return _of_settings(limits, has_readings=path == "/v1/jobs" or action == "forecast")


def of_batch(limits: Limits) -> list[Bound]:
    """Of all the observations in a body or frame together."""
    most = _PARTS_EACH * limits.batch + _MOST_NAMES
    return [
        Bound("containers", most, "arrays and objects", "batch"),
        Bound("strings", most, "strings", "batch"),
    ]


def of_observation() -> list[Bound]:
    """Of one observation, which has a value for each of a model's channels and inputs."""
    most = 4 * _MOST_NAMES
    return [
        Bound(measure, most, "values in one observation") for measure in ("containers", "values")
    ]


def _of_messages(limits: Limits) -> list[Bound]:
    longest = Bound("longest", max(limits.batch, _MOST_NAMES), "values in a row", "batch")
    return [longest, *of_batch(limits)]


def _of_settings(limits: Limits, has_readings: bool) -> list[Bound]:
    cells = max(limits.table_cells, _MOST_NAMES)
    containers = cells + 2 * _MOST_NAMES + has_readings * 2 * limits.batch
    longest = Bound("longest", cells, "values in one array", "table_cells")
    if has_readings:
        longest = longest._replace(most=max(cells, limits.batch), limit="batch")
    values = Bound("values", cells + _MOST_OTHER_VALUES, "values", "table_cells")
    return [
        Bound("outermost", _MOST_SETTINGS, "keys or values at its top"),
        Bound("widest", _MOST_NAMES, "keys in one object"),
        longest,
        Bound("strings", 2 * _MOST_NAMES + has_readings * 2 * limits.batch, "strings"),
        Bound("containers", containers, "arrays and objects", "table_cells"),
        *([] if has_readings else [values]),
    ]
