"""SenML packs in JSON (RFC 8428)."""

import math
import re
from typing import Any

from service.feeds.naming import ANY, DOTTED, Part, stream_id
from service.feeds.parsed import Parsed
from service.refusal import Refusal

_RELATIVE = 2**28
_VERSION = 10
_TEXTS = ("bn", "bu", "n", "u")
_NUMBERS = ("bt", "bv", "bver", "t", "v")
# The RFC's rule, but for the leading slash, with which LwM2M breaks it.
_NAME = re.compile(r"/?[A-Za-z0-9][A-Za-z0-9:./_-]*")
_LWM2M_PATH = re.compile(r"(?:/[0-9]+)+")


def read_pack(pack: Any, prefix: str, now: float, most: int, device: str = "") -> Parsed:
    """One stream for each name and unit. `device` starts their ids, after `prefix`.

    A malformed record refuses the whole pack, because later records build on its base fields.
    """
    if type(pack) is not list:
        raise _invalid("", "a SenML pack is an array of records")
    parsed = Parsed()
    base: dict[str, Any] = {"bn": "", "bt": 0, "bu": "", "bv": 0}
    for index, record in enumerate(pack):
        _check(record, index)
        base |= {key: record[key] for key in base if key in record}
        where, name = f"record {index}", base["bn"] + record.get("n", "")
        if "v" not in record:
            if record.keys() & {"vs", "vb", "vd", "vlo", "s"}:
                parsed.drop("not_numeric", where, f"'{name}' has no numeric value, v")
            elif record.keys() & {"n", "t"}:
                parsed.drop("no_value", where, f"'{name}' has no value")
        elif not _NAME.fullmatch(name):
            rule = "letters, digits and - : . / _, starting with a letter, a digit or a slash"
            raise _invalid(f"/{index}/n", f"{where}: its name, bn and n together, must be {rule}")
        else:
            parts: list[Part] = [(prefix, None), *([(device, ANY), (":", None)] if device else [])]
            parts.append((name[1:].replace("/", ".") if _LWM2M_PATH.fullmatch(name) else name, ANY))
            if "s" in record:
                parsed.pass_over("filtered", where, f"the sum of '{name}', s, is not a reading")
            if unit := record.get("u", base["bu"]):
                parts += [(":", None), (unit.replace("%", "pct").replace("/", "_per_"), DOTTED)]
            values = {"value": float(base["bv"] + record["v"])}
            _add(parsed, stream_id(*parts), values, where, (base["bt"], record.get("t", 0)), now)
        parsed.hold_to(most)
    return parsed


def _add(
    parsed: Parsed,
    stream: str,
    values: dict[str, float],
    where: str,
    times: tuple[float, float],
    now: float,
) -> None:
    if max(map(abs, times)) > 1e12:
        return parsed.drop("bad_time", where, "its time is not in seconds")
    # In microseconds, where the sum is exact, so that a resent record gets the same id.
    time = sum(round(part * 1e6) for part in times) * 1000
    if time >= _RELATIVE * 10**9:
        parsed.add(stream, values, where, time)
    else:
        parsed.add(stream, values, where, time + round(now * 1e6) * 1000 if time else None)


def _check(record: Any, index: int) -> None:
    if type(record) is not dict:
        raise _invalid(f"/{index}", f"record {index} is not an object")
    for key, value in record.items():
        if key.endswith("_"):
            raise _invalid(f"/{index}", f"record {index} needs the unknown field {key[:40]!r}")
        if key in _TEXTS and type(value) is not str:
            raise _invalid(f"/{index}/{key}", f"record {index}: '{key}' must be a string")
        if key in _NUMBERS and not (type(value) in (int, float) and math.isfinite(value)):
            raise _invalid(f"/{index}/{key}", f"record {index}: '{key}' must be a finite number")
    if record.get("bver", _VERSION) > _VERSION:
        raise _invalid(f"/{index}/bver", f"SenML versions after {_VERSION} are not supported")


def _invalid(pointer: str, detail: str) -> Refusal:
    return Refusal(422, "invalid_senml", detail, pointer=pointer)
