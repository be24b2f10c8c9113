"""A result for a person to read: its parameters as a table, or its states as CSV."""

import csv
import io
from typing import Any

from smc_core.columns import leaves

#: What every result has. Anything else is a kind's own.
_COMMON = {"kind", "params", "loglik", "estimates", "draws", "paths", "diagnostics", "readings"}
_COMMON |= {"options", "warnings", "trace", "profile", "checkpoint"}


def report(result: dict[str, Any]) -> str:
    if result["estimates"] and (result["kind"] == "smooth" or not result["params"]):
        return _csv([dict(leaves(estimate)) for estimate in result["estimates"]])
    parts = []
    if result["params"]:
        rows = [{"parameter": n, **dict(leaves(s))} for n, s in result["params"].items()]
        parts.append(_aligned([list(rows[0]), *(list(row.values()) for row in rows)]))
    if profile := result.get("profile"):
        columns = zip(profile["values"], profile["loglik"], profile["sd"], strict=True)
        parts.append(_aligned([[profile["param"], "loglik", "sd"], *map(list, columns)]))
    own = {key: value for key, value in result.items() if key not in _COMMON}
    facts = {"loglik": result["loglik"], **dict(leaves(own | result["diagnostics"]))}
    brief = [[key, value] for key, value in facts.items() if value is not None and _is_brief(value)]
    return "\n".join([*parts, _aligned(brief)])


def _is_brief(value: Any) -> bool:
    return not isinstance(value, list) or (
        len(value) <= 8 and not any(isinstance(each, list | dict) for each in value)
    )


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(f"{each:.3g}" if isinstance(each, float) else _cell(each) for each in value)
    return f"{value:.7g}" if isinstance(value, float) else "-" if value is None else str(value)


def _aligned(rows: list[list[Any]]) -> str:
    cells = [list(map(_cell, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
