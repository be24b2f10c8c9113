"""The instruction set, and the memory layout that the compiler and the kernels share.

An instruction is `WIDTH` words: operation, destination, three operands and one more word.
An operand is `index << 3 | region`.
"""

from enum import IntEnum, auto

WIDTH = 6
#: Particles that an instruction handles at a time: a few registers fit the first-level cache.
#: Sums are taken a tile at a time and combined in order, whichever thread took them.
TILE = 512


class Op(IntEnum):
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    FMA = auto()  # a * b + c
    FNMA = auto()  # c - a * b
    ADD_SQUARE = auto()  # a * a * b + c
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    MIN = auto()
    MAX = auto()
    WHERE = auto()
    WHERE_LESS = auto()  # c where a < b, else the operand in the last word
    FINITE_OR = auto()  # a where it is finite, else b
    GUARD = auto()
    NONNEGATIVE = auto()
    COPY = auto()
    ABS = auto()
    SQRT = auto()
    FLOOR = auto()
    EXP = auto()  # c * exp(a * b)
    WEIGHT = auto()
    LOG = auto()
    LOG1P = auto()
    LOGISTIC = auto()
    NDTR = auto()
    INDEX = auto()
    # A tile's share of a sum over particles.
    DOT = auto()
    LARGEST = auto()
    MOMENTS = auto()
    NORMAL = auto()  # with mean a * c and sd b
    UNIFORM = auto()
    GAMMA = auto()
    POISSON = auto()
    BINOMIAL = auto()
    VON_MISES = auto()
    CELL = auto()
    GATHER = auto()
    # One particle at a time.
    MOD = auto()
    POW = auto()
    ATAN2 = auto()
    HYPOT = auto()
    EXPM1 = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    TANH = auto()
    ATAN = auto()
    ASIN = auto()
    ACOS = auto()
    SINH = auto()
    COSH = auto()
    LOG10 = auto()
    LOG2 = auto()
    LOG_TAIL_RATIO = auto()  # of a beta-binomial; its fourth operand is in the last word
    CALL1 = auto()
    CALL2 = auto()
    CALL3 = auto()
    # Once for the whole cloud.
    READ = auto()
    WRITE = auto()
    RECALL = auto()  # cell a of the c that start at b in the frame's arrays
    COUNT = auto()
    JOIN_SUM = auto()
    JOIN_LARGEST = auto()
    JOIN_RATIO = auto()
    QUANTILE = auto()
    ANCESTORS = auto()
    RUNNING_TOTAL = auto()
    ROUTINE = auto()  # the last word is the address of its `Call`


class Region(IntEnum):
    """Where an operand lives. From `REGISTER` on, there is a value for each particle."""

    CONSTANT = 0
    SCALAR = 1  # the same for all particles
    PARTIAL = 2  # one vector a tile, of a sum in progress
    REGISTER = 3  # this tile only
    SOURCE = 4  # a column of the cloud before the program
    TARGET = 5  # and after it
    SPILL = 6  # a column that outlives its stage


class Frame(IntEnum):
    """The words at the start of a thread's scratch memory, which describe the current run."""

    BASE = 0  # of each region
    CURSOR = 8  # the same, at the current tile
    STRIDE = 16
    PARTICLES = 24
    SEED = auto()
    ROLE = auto()
    STEP = auto()
    TRANSITION = auto()
    ROW = auto()
    OUT = auto()
    SOURCE = auto()
    TARGET = auto()
    TABLES = auto()
    ARRAYS = auto()  # the cells of the memories that are arrays; 0 stands for all zeros
    WORK = auto()
    LIMIT = auto()
    THREAD_POOL = auto()
    # 0; or the address of shared inputs that are whole vectors, with a number for each lane.
    VECTORS = auto()
    INSTRUCTIONS = auto()  # as in the header
    SECTION = auto()  # the function that runs this section: that one, or the section's own
    SIZE = 48


class Header(IntEnum):
    """A program's first words. Then come the addresses at which its sections start and end.

    Sections alternate: one that runs once, one that runs on every tile, and so on.
    """

    SECTIONS = 0
    SCALARS = auto()
    REGISTERS = auto()
    PARTIALS = auto()
    SPILLS = auto()
    CONSTANTS = auto()
    TABLES = auto()
    SHARED = auto()  # bytes before a cloud's first column
    INSTRUCTIONS = auto()  # the address of `run_instructions`
    # 0; or the address of a table with each section's machine code: see `smc_core/native`.
    NATIVE = auto()
    # The particles to go before that code is worth making, which the engine's loop counts down.
    # It stops at -1 until the code has been asked for. 0 is no countdown.
    COUNTDOWN = auto()
    SIZE = auto()


class Call(IntEnum):
    """The words that describe a call of a routine: a kernel that is compiled apart from the
    interpreter, and takes any number of operands. Its arguments' operands follow these words.
    """

    #: The address of `void routine(frame, call)`, and of the numbers that it was made with.
    FUNCTION = 0
    SETTINGS = auto()
    #: Operands: the first column of its results, and the start of its scratch memory.
    RESULTS = auto()
    SCRATCH = auto()
    #: Operands: the wide entry that it reads, and the one that it writes, or -1.
    WIDE_IN = auto()
    WIDE_OUT = auto()
    SIZE = auto()


SCHEMES = ("systematic", "stratified", "multinomial", "residual")
#: Columns of scratch for the operations on the whole cloud.
WORK_COLUMNS = 3
