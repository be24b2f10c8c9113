"""The model language: text in, a checked `Model` out. See docs/model-language.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc_core.graph.nodes import Node, building
from smc_core.language.checker import Checker
from smc_core.language.dynamics import DEFAULT_SUBSTEPS
from smc_core.language.expressions import Meaning, Translator
from smc_core.language.model import Model
from smc_core.language.overrides import checked_cadence, is_given, override
from smc_core.language.parser import parse_expression, parse_model

__all__ = ["Model", "read_expression", "read_model"]

#: Facts about the stream that any text may read as constants, unless it declares the name itself.
GIVEN = {"second": 1.0, "sends_changes": 0.0, "cadence": 0.0}


@building()
def read_model(
    source: str,
    params: Mapping[str, Any] | None = None,
    tables: Mapping[str, ArrayLike] | None = None,
    given: Mapping[str, float] | None = None,
    substeps: int = DEFAULT_SUBSTEPS,
) -> Model:
    """Parse and check `source`, with a config's `params` and (already validated) `tables`.

    `given` has the stream's own values for any of `GIVEN`; `params` may set its `cadence`.
    """
    statements, params, given = parse_model(source), dict(params or {}), GIVEN | dict(given or {})
    if "cadence" in params and is_given("cadence", statements):
        given["cadence"] = checked_cadence(params.pop("cadence"))
    statements = override(statements, params)
    # Sorted, so that a config gives one program whatever became of its keys' order.
    arrays = {name: np.array((tables or {})[name], np.float64) for name in sorted(tables or {})}
    return Checker(statements, arrays, given, substeps).model()


def read_expression(text: str, model: Model, pointer: str = "") -> Node:
    """An expression over any of `model`'s names, `t`, `dt` and `prev`.

    The caller checks that it can supply the symbols that the result reads.
    """
    states = {name.partition("[")[0] for name in model.states}
    translator = Translator(states, model.tables, {}, model.definitions)
    translator.names |= {name: Meaning(value) for name, value in model.values.items()}
    term = parse_expression(text, pointer)
    if not isinstance(value := translator.value(term), Node):
        raise term.token.error(f"expected a number, but this has shape {value.shape}")
    return value
