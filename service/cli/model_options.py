"""The flags that make a stream's config."""

import json
import re
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.groups import Group
from service.cli.reporting import CommandError, note, note_compiling
from service.files import FileError, ReadOptions
from service.files.formats.text import find_encoding

if TYPE_CHECKING:
    from service.files import Readings
    from smc_core import Filter

Config = dict[str, Any]


def _flag(meaning: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=meaning, metavar=metavar, rich_help_panel="The model")


def _settings(
    param: Annotated[
        list[str] | None,
        _flag("Fix a parameter, q=0.5, or give its prior, 'q=gamma(2, 1)'.", "NAME=VALUE"),
    ] = None,
    particles: Annotated[int | None, _flag("How many particles.", "N")] = None,
    learning: Annotated[str | None, _flag("storvik, liu_west, ...", "METHOD")] = None,
    filter: Annotated[str | None, _flag("bootstrap, kalman, ...", "METHOD")] = None,
    seed: Annotated[int | None, _flag("The same seed gives the same estimates.", "N")] = None,
    time_unit: Annotated[
        str | None, _flag("The model's unit of time: ms, s, min, h or d.", "UNIT")
    ] = None,
    settings: Annotated[
        list[str] | None,
        _flag("Any config key. VALUE is JSON, text, or @FILE of JSON.", "KEY=VALUE", "--set"),
    ] = None,
) -> Config:
    named = {"particles": particles, "learning": learning, "filter": filter, "seed": seed}
    config: Config = {}
    for assignment in settings or ():
        assign(config, assignment, "--set")
    for assignment in param or ():
        assign(config, assignment, "--param", "params.")
    return config | {k: v for k, v in (named | {"time_unit": time_unit}).items() if v is not None}


def _model(
    model: Annotated[
        str | None, _flag("A built-in model (default: sensor), or a model's file.", "NAME_OR_FILE")
    ] = None,
) -> Config:
    return {} if model is None else model_keys(model)


def _descriptions(
    title: Annotated[str | None, _flag("A name for people.", "TEXT")] = None,
    unit: Annotated[str | None, _flag("The readings' unit.", "TEXT")] = None,
    label: Annotated[list[str] | None, _flag("A label to find it by.", "KEY=VALUE")] = None,
) -> Config:
    given = {"title": title, "unit": unit, "labels": labels_of(label) or None}
    return {key: value for key, value in given.items() if value is not None}


def labels_of(flags: list[str] | None) -> dict[str, str]:
    """From `--label KEY=VALUE`; or `KEY:VALUE`, as the API writes it."""
    labels = {}
    for flag in flags or ():
        if not (found := re.fullmatch(r"([^=:]+)[=:](.*)", flag, re.DOTALL)):
            raise CommandError(f"--label takes KEY=VALUE, found {flag!r}")
        labels[found[1]] = found[2]
    return labels


DescriptionOptions = Annotated[Config, Group(_descriptions)]
ModelOption = Annotated[Config, Group(_model)]
SettingOptions = Annotated[Config, Group(_settings)]
"""A command's config is `model | settings`."""


def model_keys(name_or_file: str) -> Config:
    """A plain word is a built-in model's name, unless a file has that name."""
    if re.fullmatch(r"[\w-]+", name_or_file) and not Path(name_or_file).is_file():
        return {"model": name_or_file}
    from smc_core.language.catalogue import settings_of

    source = _text_of(name_or_file)
    try:
        return settings_of(source) | {"source": source}
    except ValueError as error:
        raise CommandError(f"{name_or_file}: its settings line is not JSON: {error}") from None


def assign(into: Config, assignment: str, flag: str, under: str = "") -> None:
    """Apply KEY=VALUE, where a dot in the key goes into a table."""
    key, equals, text = assignment.partition("=")
    if not (key and equals):
        raise CommandError(f"{flag} takes NAME=VALUE, found {assignment!r}")
    *tables, last = (under + key.strip()).split(".")
    for table in tables:
        if not isinstance(into := into.setdefault(table, {}), dict):
            raise CommandError(f"{flag} {key}: '{table}' is already set, and not to a table")
    try:
        if re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?", text):
            text = repr(float(text))  # numbers as people type them, which JSON refuses
        source = _text_of(text[1:]) if text.startswith("@") else text
        into[last] = json.loads(source, parse_constant=str)
    except ValueError as error:
        if text.startswith("@"):
            raise CommandError(f"{text[1:]} is not JSON: {error}") from None
        into[last] = text


def _text_of(path: str) -> str:
    try:
        data = Path(path).read_bytes()
        encoding = find_encoding(data, ReadOptions(), lambda _: None)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    except FileError:
        raise CommandError(f"{path} is not text") from None
    return re.sub(r"\r\n?", "\n", data.decode(encoding, "replace").removeprefix("\ufeff"))


def build_filter(config: Config) -> "Filter":
    """The filter, in this process. A fault in the model's text is shown at its line."""
    from smc_core import Filter, FilterError
    from smc_core.kernels.cache import is_compiled

    if not is_compiled("run_instructions"):  # which every program names
        note_compiling()
    try:
        return Filter(**config)
    except FilterError as error:
        raise CommandError(with_source_line(str(error), error.details, config)) from None


def with_source_line(message: str, facts: dict[str, Any], config: Config) -> str:
    lines = str(config.get("source", "")).split("\n")
    if "source" in config and 1 <= facts.get("line", 0) <= len(lines):
        text = lines[facts["line"] - 1].replace("\t", " ")
        message += f"\n  {text}\n  {'^':>{facts.get('column', 1)}}"
    return message


def check_time_unit(readings: "Readings", asked: Config, resolved: Config) -> None:
    """Daily rows are 86,400 units apart unless the unit is set, which few priors expect."""
    rows = (readings.rows or [])[:200]
    times = [row.time.timestamp() for row in rows if isinstance(row.time, datetime)]
    gaps = sorted(later - earlier for earlier, later in pairwise(times))
    is_sensor = "source" not in asked and asked.get("model", "sensor") == "sensor"
    code = re.sub(r"#.*", "", resolved["source"])
    minds = resolved["step"] or re.search(r"\bdt\b", code)
    gap = gaps[len(gaps) // 2] if gaps and resolved["time_unit"] == "s" else 0
    if resolved["step"] and gap / resolved["step"] > resolved["max_transitions"]:
        raise CommandError(
            f"the model moves in steps of {resolved['step']:g} s and the rows are {gap:,.0f} s "
            "apart, so each would restart it; set --time-unit, or --time none for a step a row"
        )
    if (
        gap >= 60
        and minds
        and not (is_sensor or "time_unit" in asked or re.search(r"\bcadence\b", code))
    ):
        note(
            f"the model's dt is in seconds, and is about {gap:,.0f} here; "
            "--time-unit sets another unit, and --time none counts rows"
        )
