"""The memory that the matrix kernels share with `methods/filters/matrix_settings.py`.

A system's equations are rows of one sparse matrix: `STATES` rows for `init`, as many for the
transition, then one for each channel. Each row is

    sum_j a_j x_j + sum_s b_s e_s + c,

over the states x and independent standard normal sources e. With R rows, the entries of row r's a
start at `STARTS[r]`, those of its b at `STARTS[R + r]`, and its c stands at `STARTS[2 R + r]`. A
channel's b is one entry, its sd.
"""

from enum import IntEnum, auto


class System(IntEnum):
    """The words that describe a linear-Gaussian model. Sizes and offsets count numbers."""

    STATES = 0
    CHANNELS = auto()
    #: The equations, R.
    ROWS = auto()
    #: The first row of the channels' predictions. Unless a channel is conditional on others, those
    #: are the channels' own rows.
    PREDICTIONS = auto()
    #: The sources of `init`, and of a transition.
    FIRST_SOURCES = auto()
    SOURCES = auto()
    #: Whether the transition's a are stored as a full matrix.
    IS_DENSE = auto()
    # Addresses: where each row starts, and each entry's column and constant value.
    STARTS = auto()
    COLUMNS = auto()
    VALUES = auto()
    # The entries that are not constants: how many, and the address of (entry, coefficient) pairs.
    VARYING = auto()
    SOURCES_OF_VARYING = auto()
    #: The coefficients that are computed by formulas, and how many of the first bear on variances.
    COEFFICIENTS = auto()
    IN_VARIANCES = auto()
    #: The rows of the factor: the states', then those of earlier states.
    FACTOR_ROWS = auto()
    #: The distance between its rows, a whole number of vectors.
    STRIDE = auto()
    #: The columns that must be free after a step, for the next one's sources.
    RESERVED = auto()
    # The size of one filter, and where its parts stand. It opens with `Filter`'s numbers.
    SIZE = auto()
    MEANS = auto()
    VARIANCES = auto()
    #: Of earlier states, the variance that the factor no longer holds.
    RESIDUALS = auto()
    FACTOR = auto()
    # What a step with settled variances repeats: see `stepping._is_settled`.
    GAINS = auto()
    PRIOR_SDS = auto()
    SDS = auto()
    PROBE = auto()
    CONDITIONS = auto()
    #: Whether all particles share one filter.
    IS_SHARED = auto()
    # Addresses of BLAS and LAPACK functions.
    GEMM = auto()
    SYRK = auto()
    POTRF = auto()
    WORDS = auto()


class Filter(IntEnum):
    """A filter's first numbers."""

    #: The columns of the factor that are in use. The others are zero.
    WIDTH = 0
    #: 1 once the variances have repeated, and 2 once the whole covariance has.
    SETTLED = auto()
    SIZE = 16


class Latest(IntEnum):
    """What a filter's latest step was, by which a lag's earlier states are moved along."""

    NOTHING = 0
    READING = 1
    TRANSITION = 2
