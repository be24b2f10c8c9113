"""Estimates as InfluxDB's line protocol, in the part of it that versions 1, 2 and 3 read alike."""

import re
from collections.abc import Sequence
from typing import Any

import orjson

from service.outputs.receivers.receiver import Row
from smc_core.columns import leaves
from smc_core.readings import datetimes

# The versions disagree on a backslash that comes last, or before a character that can be escaped.
_DOUBTFUL_BACKSLASH = re.compile(r'\\(?=[\\, ="]|$)')
_LOOKALIKE = "\N{FULLWIDTH REVERSE SOLIDUS}"
_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})
_NANOSECONDS_A_MILLISECOND = 1_000_000


def lines_of(measurement: str, rows: Sequence[Row]) -> list[bytes]:
    """One point for each row. A row always gives the same point, so a repeat replaces itself."""
    lines, opening, previous = [], "", None
    keys: dict[str, str] = {}
    for row in rows:
        if previous is None or previous.definition is not row.definition:
            opening = _opening(measurement, row.stream, row.definition.config)
        previous, estimate = row, orjson.loads(row.estimate)
        groups = {"state": estimate["state"], "params": estimate["params"]}
        if "merged" not in estimate:  # else the reading belongs to an earlier time than the state
            groups["observed"] = estimate["observed"]
        groups |= {"ess": estimate["ess"], "loglik": estimate["loglik"]}
        if not isinstance(estimate["t"], str):
            groups["t"] = estimate["t"]
        # Always floats: InfluxDB refuses a field whose type changes.
        fields = [
            f"{keys.get(path) or keys.setdefault(path, _escaped(path))}={float(value)!r}"
            for path, value in leaves(groups)
            if value is not None
        ]
        if "alarms" in estimate:
            fields.append(f"alarms={_quoted(' '.join(estimate['alarms']))}")
        fields.append(f"seq={row.seq}i")
        lines.append(f"{opening}{','.join(fields)}{_timestamp(estimate['t'], row)}".encode())
    return lines


def _opening(measurement: str, stream: str, config: dict[str, Any]) -> str:
    """The measurement, the tags, and the fields that all of a stream's points have."""
    labels = (config.get("labels") or {}).items()
    tags = {f"label.{_escaped(key)}": _escaped(value) for key, value in labels if value}
    series = "".join(f",{key}={value}" for key, value in sorted(tags.items()))
    texts = leaves({"title": config.get("title"), "unit": config.get("unit")})
    fields = "".join(f"{_escaped(key)}={_quoted(text)}," for key, text in texts if text)
    return f"{measurement}{series},stream={stream} {fields}"


def _timestamp(t: Any, row: Row) -> str:
    """A date-time `t`; else the reading's arrival, with its seq for the nanoseconds.

    The readings of a batch arrive together, and points with one time would replace each other.
    """
    if isinstance(t, str):
        return f" {datetimes.parse(t)}"
    if row.arrived is None:  # stored by release 0.1.0, so the receiver's clock has to do
        return ""
    milliseconds = int(row.arrived * 1000)
    return f" {milliseconds * _NANOSECONDS_A_MILLISECOND + row.seq % _NANOSECONDS_A_MILLISECOND}"


def _escaped(text: str) -> str:
    """For a tag's key or value, or a field's key. Descriptions have no line breaks."""
    return _DOUBTFUL_BACKSLASH.sub(_LOOKALIKE, text).translate(_ESCAPES)


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"'))
