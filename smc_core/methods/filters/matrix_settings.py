"""A `LinearSystem` as the matrix kernels read it: see `kernels/matrices/layout.py`."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from smc_core.errors import ConfigError
from smc_core.graph.nodes import Node, Operand
from smc_core.graph.program import aligned
from smc_core.kernels.matrices.algebra import library_function
from smc_core.kernels.matrices.layout import Filter, System
from smc_core.kernels.matrices.stepping import work_size
from smc_core.kernels.vectors import LANES
from smc_core.methods.analysis.linear_system import OFFSET, Form, LinearSystem

#: The most numbers of one filter, which only a long lag reaches: 128 MiB.
MOST_NUMBERS = 2**24
#: A transition is multiplied as a full matrix if it has at least this many states, and this share
#: of its entries. BLAS takes about that share of a sparse product's time for each entry.
_DENSE_FROM, _DENSE_SHARE = 12, 0.4
_FUNCTIONS = {System.GEMM: "dgemm", System.SYRK: "dsyrk", System.POTRF: "dpotrf"}


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


class Equations:
    """Forms in n states as one sparse matrix. Its `coefficients` are the entries that are nodes."""

    def __init__(self, forms: Sequence[Form], n: int) -> None:
        rows: list[list[tuple[int, Operand]]] = [
            *(sorted(pair for pair in form.items() if 0 <= pair[0] < n) for form in forms),
            *([(key - n, entry) for key, entry in form.items() if key >= n] for form in forms),
            *([(0, form.get(OFFSET, 0.0))] for form in forms),
        ]
        starts = np.array([0, *accumulate(map(len, rows))], np.int64)
        entries = [entry for row in rows for _, entry in row]
        columns = np.array([column for row in rows for column, _ in row], np.int64)
        self.values = aligned(8 * whole_vectors(len(entries)))
        self.values[: len(entries)] = [0.0 if isinstance(x, Node) else x for x in entries]
        places: dict[Node, int] = {}
        varying = [
            (at, places.setdefault(entry, len(places)))
            for at, entry in enumerate(entries)
            if isinstance(entry, Node)
        ]
        self.coefficients = list(places)
        pairs, offsets_from = np.array(varying, np.int64), starts[2 * len(forms)]
        self.arrays = starts, columns, self.values, pairs
        self.words = {
            System.ROWS: len(forms),
            System.STARTS: starts.ctypes.data,
            System.COLUMNS: columns.ctypes.data,
            System.VALUES: self.values.ctypes.data,
            System.VARYING: len(varying),
            System.SOURCES_OF_VARYING: pairs.ctypes.data,
            System.COEFFICIENTS: len(places),
            System.IN_VARIANCES: len({place for at, place in varying if at < offsets_from}),
        }


class MatrixSettings:
    """The `words` for a filter that also carries `earlier` sets of past states.

    One that `keeps_sources` has room for a whole step, and is never made triangular within one.
    """

    def __init__(
        self,
        system: LinearSystem,
        earlier: int = 0,
        is_shared: bool = False,
        keeps_sources: bool = False,
    ) -> None:
        n, channels, later = len(system.states), len(system.channels), system.later
        entries = sum(0 <= key < n for form in later for key in form)
        is_dense = n >= _DENSE_FROM and entries >= _DENSE_SHARE * n * n
        if is_dense:
            later = [dict.fromkeys(range(n), 0.0) | form for form in later]
        self.equations = Equations([*system.first, *later, *system.channels, *system.marginals], n)
        first_sources, sources = system.sources(system.first), system.sources(system.later)
        # With n / 2 columns to spare, the cost of wider rows about equals that of making room.
        spare = channels if keeps_sources else max(min(channels, n), n // 2)
        stride = whole_vectors(max(n + sources, first_sources) + spare + 1)
        rows = n * (1 + earlier)
        parts = {
            System.MEANS: rows,
            System.VARIANCES: n,
            System.RESIDUALS: rows,
            System.FACTOR: rows * stride,
            System.GAINS: n * channels,
            System.PRIOR_SDS: channels,
            System.SDS: channels,
            System.PROBE: n,
            System.CONDITIONS: self.equations.words[System.IN_VARIANCES] + channels,
        }
        *starts, self.size = accumulate(map(whole_vectors, parts.values()), initial=Filter.SIZE + 0)
        if self.size > MOST_NUMBERS:
            raise ConfigError(
                f"a Kalman filter of {n} states, {channels:,} channels and a lag of {earlier:,} "
                f"keeps {self.size:,} numbers, and the limit is {MOST_NUMBERS:,}; shorten the lag",
                code="model_too_large",
                pointer="/lag",
            )
        self.stride, self.work = stride, work_size(n, stride)
        self.words = np.zeros(System.WORDS, np.int64)
        for word, value in {
            System.STATES: n,
            System.CHANNELS: channels,
            System.PREDICTIONS: 2 * n + len(system.marginals),
            System.FIRST_SOURCES: first_sources,
            System.SOURCES: sources,
            System.IS_DENSE: is_dense,
            System.FACTOR_ROWS: rows,
            System.STRIDE: stride,
            System.RESERVED: 0 if keeps_sources else max(sources, 1),
            System.SIZE: self.size,
            System.IS_SHARED: is_shared,
            **dict(zip(parts, starts, strict=True)),
            **{word: library_function(name) for word, name in _FUNCTIONS.items()},
            **self.equations.words,
        }.items():
            self.words[word] = value
        entries += sum(map(len, system.channels))
        #: Rough nanoseconds for a step: products, readings, and its share of making room.
        self.cost = 100 + stride * (0.1 * entries + 0.3 * rows * (1 + channels))
        self.cost += 0.1 * rows * n * stride * min((sources + channels) / (stride - n), 1)
