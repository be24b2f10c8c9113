"""The built-in models: one `NAME.motes` file each.

A file's first line is a comment that sums it up. A comment `# settings: {JSON}` gives the config
keys that the model sets by default.
"""

import hashlib
import json
import re
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

__all__ = ["BuiltIn", "built_in_models", "is_release_of", "settings_of"]

_SETTINGS = re.compile(r"^# settings: (\{.*)$", re.MULTILINE)

#: The SHA-256, in part, of each text that an earlier release had and this one has not.
_EARLIER = {
    "1098d1941bb19b87730cafdc": "binary_ar1",
    "c5dd8ce77d1ff6c089fd337c": "stochastic_volatility",
    "3e9511343f1114c0dc06a4c8": "ar1",
    "e9221991063bd2fc7e89ec15": "local_level",
    "ce7dadd62ad7022b64bba5b1": "local_linear_trend",
    "abfe7f1601ec6ced7f048ae0": "poisson_counts",
    "5bace946bb7ed325a2343e27": "change_points",
    "1c484f401fffe927388db123": "robust_tracker",
    "bb600fff6d0fc7004975ef36": "sensor",
}


class BuiltIn(NamedTuple):
    name: str
    summary: str
    source: str
    settings: dict[str, Any]


def built_in_models() -> dict[str, BuiltIn]:
    """Every built-in model, by name and in alphabetical order."""
    return {name: _described(name, source) for name, source in _sources().items()}


def is_release_of(name: str, source: str) -> bool:
    """Whether `source` is the built-in model's text, in this release or an earlier one."""
    digest = hashlib.sha256(source.encode()).hexdigest()[:24]
    return _sources().get(name) == source or _EARLIER.get(digest) == name


def settings_of(source: str) -> dict[str, Any]:
    """The config keys in a text's `# settings:` comment. Raises `ValueError` if it is not JSON."""
    line = _SETTINGS.search(source)
    return json.loads(line[1]) if line else {}


@cache
def _sources() -> dict[str, str]:
    files = sorted(resources.files(__name__).iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".motes"): file.read_text(encoding="utf-8")
        for file in files
        if file.name.endswith(".motes")
    }


def _described(name: str, source: str) -> BuiltIn:
    summary = source.partition("\n")[0].removeprefix("# ")
    return BuiltIn(name, summary, source, settings_of(source))
