"""How large a model may be, as written and once arrays, comprehensions and `def`s are expanded."""

import math
from collections.abc import Sequence

from smc_core.graph.nodes import Combination, Node, operands, ordered

MAX_OPERATIONS = 20_000
#: Enough for 200 states with a dense transition matrix and a dense covariance.
MAX_EXPANDED = 300_000
MAX_ELEMENTS, MAX_DIMENSIONS = 100_000, 3
#: The elements of all unknown parameters, inputs, states, draws, reports, memories and channels.
MAX_VARIABLES = 2_000
#: Methods go through all that each variable's law reads, so a shared part counts once for each
#: variable. A text with no arrays or `def`s cannot pass this.
MAX_READ = MAX_VARIABLES * MAX_OPERATIONS


class ExpressionError(Exception):
    """A fault in an operation. The translator adds the line and column."""


class Budget:
    """Work is counted before it is done, so that what is too large is refused at once."""

    def __init__(self) -> None:
        self.spent = self._written = self._assumed = self._read = 0
        #: How often what is being translated will be, from now on, by the comprehensions around it.
        self.repeats = 1
        #: Whether a comprehension or a `def` is being expanded.
        self.expanding = False

    def write(self, operations: int) -> None:
        """Count operations of the text itself."""
        self.spend(operations)
        self._written += 0 if self.expanding else operations
        if self._written > MAX_OPERATIONS:
            raise ExpressionError(
                f"the model is too large: it has over {MAX_OPERATIONS:,} operations"
            )

    def spend(self, operations: int) -> None:
        self.expect(operations)
        self.spent += operations

    def expect(self, operations: int) -> None:
        """Refuse now if this many more, each time round, would pass the limit."""
        if self.spent + operations * self.repeats > MAX_EXPANDED:
            raise ExpressionError(
                f"the model is too large: it expands to over {MAX_EXPANDED:,} operations"
            )

    def read(self, laws: Sequence[Sequence[Node]]) -> None:
        """Count the operations under each variable's nodes, unless they are plainly few."""
        if self._assumed + len(laws) * self.spent <= MAX_READ:
            self._assumed += len(laws) * self.spent
            return
        # Bit i of a node's number says that variable i reads it.
        readers = dict.fromkeys(ordered((node for law in laws for node in law), in_brief=True), 0)
        for i, law in enumerate(laws):
            for node in law:
                readers[node] |= 1 << i
        for node in reversed(readers):
            own, args = readers[node], operands(node)
            self._read += own.bit_count() * (len(args) - 1 if type(node) is Combination else 1)
            for arg in args:
                readers[arg] |= own
        if self._read > MAX_READ:
            raise ExpressionError(
                f"the model is too large: its variables read over {MAX_READ:,} operations in all"
            )

    def allocate(self, shape: tuple[int, ...]) -> None:
        """Count an array that is about to be made."""
        if len(shape) > MAX_DIMENSIONS:
            raise ExpressionError(
                f"an array has at most {MAX_DIMENSIONS} dimensions; this has shape {shape}"
            )
        if math.prod(max(size, 1) for size in shape) > MAX_ELEMENTS:
            raise ExpressionError(
                f"an array has at most {MAX_ELEMENTS:,} elements; this has shape {shape}"
            )
        # Copying an element is far less work than making a node.
        self.spend(1 + math.prod(shape) // 8)
