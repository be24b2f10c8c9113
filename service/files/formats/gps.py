"""GPX tracks and NMEA 0183 logs to a table of fixes, for the `position` model."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import islice
from typing import Any

from service.files.cells import cell_of
from service.files.formats.text import Lines
from service.files.options import FileError
from service.files.tables import Record, Row, Table, table_of

_SENTENCE = re.compile(r"[$!](?:[A-Z]{5}|P[A-Z0-9]{3,8}),[^*$]*(?:\*[0-9A-Fa-f]{2})?")
_OF_A_FIX = re.compile(r"\$[A-OQ-Z][A-Z](?:GGA|RMC|GLL|GNS|GST|ZDA),")
_FIX_NAMES = ["time", "lat", "lon", "accuracy", "altitude", "speed", "course", "satellites", "hdop"]
_NAMESPACE = re.compile(r'xmlns[^=]{0,200}="[^"]{0,200}')
_MOST_NAMESPACES = 100
_IN_UTC = [("timezone", "UTC")]
_KNOT = 1852 / 3600  # m/s
_MOST_FIELDS = 24
_SAMPLE = 40  # lines


def is_xml(first_line: str) -> bool:
    return bool(re.match(r"<(?:\?xml|!--|!DOCTYPE|gpx\b|html\b|kml\b)", first_line, re.I))


def gpx_table(lines: Lines) -> Table | None:
    """The points of the tracks; or of the routes, or the waypoints, where there is no track."""
    import gpxpy

    text = "\n".join(line for _, line in lines).lstrip()
    if not re.search(r"<gpx\b", text):
        raise FileError("this is XML or HTML, but not GPX; export the readings as CSV or GPX")
    if "<!DOCTYPE" in text:  # its entities could expand far past the limit on a file's size
        raise FileError("the GPX file has a DOCTYPE, which GPX does not use; take it out")
    # gpxpy takes quadratic time over these, and keeps each for as long as the process runs.
    if len(set(_NAMESPACE.findall(text))) > _MOST_NAMESPACES or re.search("xmlns[^=]{200}", text):
        raise FileError(f"the GPX file has a malformed namespace, or over {_MOST_NAMESPACES}")
    try:
        # The text is decoded already, whatever encoding it declares.
        gpx = gpxpy.parse(re.sub(r"^<\?xml[^>]*>", "", text))
    except Exception as error:  # gpxpy lets through whatever its converters raise
        raise FileError(f"the GPX file cannot be read: {str(error)[:200]}") from None
    found: dict[str, list[tuple[str | None, Any]]] = {
        "trkpt": [(t.name, p) for t in gpx.tracks for s in t.segments for p in s.points],
        "rtept": [(route.name, point) for route in gpx.routes for point in route.points],
        "wpt": [(None, point) for point in gpx.waypoints],
    }
    tag = next((tag for tag, points in found.items() if points), None)
    if tag is None:
        raise FileError("the GPX file holds no points")
    numbers = _line_numbers(text, tag)
    if len(numbers) != len(found[tag]):  # some are inside comments
        numbers = list(range(1, len(found[tag]) + 1))
    records = [_point(*each) for each in found[tag]]
    names = list({name: None for record in records for name in record})
    table = table_of(lambda: zip(numbers, records, strict=True), names)
    return replace(table, model="position", facts=_IN_UTC)


def _line_numbers(text: str, tag: str) -> list[int]:
    numbers, line, counted = [], 1, 0
    for match in re.finditer(rf"<{tag}\b", text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        numbers.append(line)
    return numbers


def _point(track: str | None, point: Any) -> dict[str, str]:
    values = {
        "time": point.time and point.time.isoformat(),
        "lat": point.latitude,
        "lon": point.longitude,
        "ele": point.elevation,
        "speed": getattr(point, "speed", None),
        "sat": point.satellites,
        "hdop": point.horizontal_dilution,
        "track": track,
    }
    for element in (inner for outer in point.extensions for inner in outer.iter()):
        name = str(element.tag).rpartition("}")[2]
        if not len(element) and values.get(name) is None:
            values[name] = element.text
    return {name: cell_of(value) for name, value in values.items() if value is not None}


def is_nmea(head: Lines) -> bool:
    sample = [line for _, line in islice((each for each in head if each[1].strip()), _SAMPLE)]
    return 2 * sum(bool(_SENTENCE.search(line)) for line in sample) > len(sample)


def sentence_table(lines: Callable[[], Lines]) -> Table:
    """A row for each sentence, with its fields by number."""

    def rows() -> Iterator[Row]:
        for number, line in lines():
            if line.strip():
                yield Row(number, line.strip().partition("*")[0].split(",")[:_MOST_FIELDS])

    return Table([""] * _MOST_FIELDS, rows, delimiter=",")


def fix_table(head: Callable[[], Lines], lines: Callable[[], Lines]) -> Table | None:
    """A row for each fix, from all the sentences that share its time. None if there is no fix."""
    days = ((fix.day, fix.clock) for fix in _fixes(head()) if fix.day and not fix.fault)
    dated = next(days, None)

    def records(source: Lines) -> Iterator[tuple[int, Record]]:
        # GGA has no date, so a fix takes that of the nearest sentence that has one.
        latest = dated and datetime.combine(dated[0], datetime.min.time(), UTC) + dated[1]
        for fix in _fixes(source):
            if fix.fault:
                yield fix.line, fix.fault
                continue
            time = str(fix.clock)
            if latest:
                latest = datetime.combine(fix.day or latest, datetime.min.time(), UTC) + (
                    fix.clock if fix.day else _nearest(fix.clock, latest)
                )
                time = latest.isoformat()
            if "lat" in fix.values:
                yield fix.line, {"time": time} | {k: cell_of(v) for k, v in fix.values.items()}

    if all(isinstance(record, str) for _, record in records(head())):
        return None
    return replace(table_of(lambda: records(lines()), _FIX_NAMES), model="position", facts=_IN_UTC)


def _nearest(clock: timedelta, moment: datetime) -> timedelta:
    """The time of day nearest to `moment`, from the midnight before that."""
    since_midnight = moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)
    return clock + timedelta(days=round((since_midnight - clock) / timedelta(days=1)))


class _Fix:
    """What the sentences with one time of day say."""

    def __init__(self, line: int, clock: timedelta, fault: str = "") -> None:
        self.line, self.clock, self.fault = line, clock, fault
        self.day: date | None = None
        self.values: dict[str, float] = {}

    def add(self, sentence: Any) -> None:
        kind = sentence.sentence_type
        if kind == "ZDA":
            self.day = sentence.datestamp if sentence.year else self.day
        elif kind == "GST":
            if sentence.std_dev_latitude and sentence.std_dev_longitude:
                errors = float(sentence.std_dev_latitude), float(sentence.std_dev_longitude)
                self.values["accuracy"] = math.hypot(*errors)
        elif sentence.lat and sentence.lon and _is_valid(sentence):
            if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
                raise ValueError("its position has no hemisphere")
            values = {"lat": sentence.latitude, "lon": sentence.longitude}
            if kind == "RMC":
                if not isinstance(sentence.datestamp, date | None):
                    raise ValueError("its date is not DDMMYY")
                self.day = sentence.datestamp or self.day
                knots = sentence.spd_over_grnd
                values |= {"speed": knots and float(knots) * _KNOT, "course": sentence.true_course}
            elif kind != "GLL":
                hdop = sentence.horizontal_dil if kind == "GGA" else sentence.hdop
                values |= {"altitude": sentence.altitude, "satellites": sentence.num_sats}
                values |= {"hdop": hdop}
            self.values |= {k: float(v) for k, v in values.items() if v not in (None, "")}


def _is_valid(sentence: Any) -> bool:
    if sentence.sentence_type == "GGA":
        return bool(sentence.gps_qual)
    if sentence.sentence_type == "GNS":
        return bool(sentence.mode_indicator.strip("N"))
    return bool(sentence.status != "V")


def _fixes(lines: Lines) -> Iterator[_Fix]:
    import pynmea2

    fix, has_checksums = None, False
    for number, line in lines:
        for text in filter(_OF_A_FIX.match, _SENTENCE.findall(line)):
            has_checksums = has_checksums or "*" in text
            try:
                # Where sentences have checksums, one without is cut short.
                sentence = pynmea2.parse(text, check=has_checksums)
                if (stamp := sentence.timestamp) is None:
                    continue  # the receiver has not heard a satellite yet
                clock = timedelta(hours=stamp.hour, minutes=stamp.minute, seconds=stamp.second)
                clock += timedelta(milliseconds=round(stamp.microsecond / 1000))
                if fix is None or fix.clock != clock:
                    yield from [fix] if fix else []
                    fix = _Fix(number, clock)
                fix.add(sentence)
            except (ValueError, TypeError, AttributeError, OverflowError) as error:
                cause = "a field is malformed"
                if isinstance(error, pynmea2.ChecksumError):
                    cause = "its checksum is wrong or missing"
                yield _Fix(number, timedelta(), f"the sentence {text[:6]} is damaged: {cause}")
    yield from [fix] if fix else []
