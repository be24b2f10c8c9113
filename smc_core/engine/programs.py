"""A method's programs, each compiled when first needed and shared by every filter that has it."""

import threading

import numpy as np

from smc_core.errors import ConfigError
from smc_core.graph.assembler import Place
from smc_core.graph.nodes import ZERO, Node, at_most
from smc_core.graph.program import MAX_NODES, Program
from smc_core.graph.routines import wide_shape
from smc_core.kernels import stepping
from smc_core.kernels.opcodes import Frame, Header, Region
from smc_core.kernels.stepping import Phase, Role
from smc_core.kernels.vectors import VECTOR_BYTES
from smc_core.methods.feynman_kac import FeynmanKac, Key

#: Rough nanoseconds a particle, for the operations that take much more than the others' 0.15.
_COSTS = {"normal": 2, "uniform": 1, "gamma": 4, "exp": 1, "log": 1, "weight": 1, "ndtr": 2}
_COSTS |= dict.fromkeys(("poisson", "binomial", "von_mises", "ndtri", "ndtri_exp", "log_ndtr"), 40)
_COSTS |= dict.fromkeys(("sin", "cos", "tan", "tanh", "atan2", "pow", "gammaln", "betaln"), 20)
_COSTS |= dict.fromkeys(("betainc", "betaincc", "gammainc", "gammaincc", "stdtr"), 200)
#: Instructions that take about a twentieth of a second to compile.
_LONG = 2000
#: Parameters whose covariance makes for a long resampling, however short the step is.
_MANY = 8
#: The numbers of a record that the engine's loop reads or writes itself.
_LOOPS_NUMBERS: dict[Key, int] = {
    ("believed",): stepping.BELIEVED,
    ("increment",): stepping.INCREMENT,
    ("invalid",): stepping.INVALID,
    ("invalid_line",): stepping.INVALID_LINE,
    ("loglik_variance",): stepping.VARIANCE,
}
#: A wide entry starts after the columns, and after these that a resampling may add to them.
_CHOICE_COLUMNS = 2


class Programs:
    def __init__(self, method: FeynmanKac) -> None:
        self.method, self.model = method, method.model
        self.shared = [name for name in method.start if name.startswith("@")]
        #: The entry that has many numbers for each particle, if there is one.
        self.wide = next(filter(wide_shape, method.start), "")
        self.columns = [n for n in method.start if not n.startswith("@") and n != self.wide]
        #: Each entry's position among those of its kind.
        self.places = {
            name: i for names in (self.shared, self.columns) for i, name in enumerate(names)
        }
        if self.wide:
            self.places[self.wide] = len(self.columns) + _CHOICE_COLUMNS
        self.shared_bytes = -(-8 * len(self.shared) // VECTOR_BYTES) * VECTOR_BYTES
        #: The address of each role's program, or 0.
        self.table = np.zeros(Role.SIZE, np.int64)
        self._programs: dict[int, Program] = {}
        self._compiling = threading.Lock()
        #: Where each number stands in a record.
        self.record: dict[Key, int] = dict(_LOOPS_NUMBERS)
        # The most general step is the largest program, so a model too large is refused now.
        self.require(Role.STEP + 2 * Phase.MOVE + 1)
        if method.auxiliary:
            self.require(Role.FIRST_STAGE + 1)
        if method.config.moves:
            self.require(Role.RESAMPLE + Phase.MOVE)
        operations = [op for program in self._programs.values() for op in program.per_particle]
        self._fixed_cost = 10 * sum(program.length for program in self._programs.values())
        self._particle_cost = sum(_COSTS.get(op, 0.15) for op in operations)
        self._particle_cost += 2 * len(method.config.quantiles) * len(self.record)
        #: The columns of scratch that a step needs beyond its clouds, and the tiles.
        self.spills = max(int(each.header[Header.SPILLS]) for each in self._programs.values())
        self.registers = max(int(each.header[Header.REGISTERS]) for each in self._programs.values())
        #: And the bytes for its shared numbers, among which routines do their work.
        scalars = max(int(each.header[Header.SCALARS]) for each in self._programs.values())
        self.scalar_bytes = VECTOR_BYTES * scalars
        self._routine_cost = sum(program.routine_cost for program in self._programs.values())
        longest = max(program.length for program in self._programs.values())
        if longest > _LONG or len(method.model.params) > _MANY:
            self._compile_ahead()

    def _compile_ahead(self) -> None:
        """A long program takes a while to compile, which no reading should have to wait for,
        and may prove too large, which no reading should be refused for.

        The variant that allows for missing channels then serves complete readings too.
        """
        method = self.method
        general = [Role.STEP + 2 * phase + 1 for phase in Phase] + [
            Role.FIRST_STAGE + 1
        ] * method.auxiliary
        for role in general:
            self.require(role)
            self.table[role - 1] = self.table[role]
        self.require(Role.START)
        for phase in Phase if method.config.moves else (0,):
            self.require(Role.RESAMPLE + phase)
        if method.config.step:
            self.require(Role.DRIFT)

    def cost(self, particles: int) -> float:
        """Rough seconds for one transition."""
        copies, size = wide_shape(self.wide, particles) or (0, 0)
        fixed = 2000 + self._fixed_cost + copies * (self._routine_cost + size / 2)
        return 1e-9 * (fixed + self._particle_cost * particles)

    def require(self, role: int) -> None:
        with self._compiling, at_most(MAX_NODES * (1 + (role >= Role.LOSS))):
            if role not in self._programs:
                compile = self._compile if role < Role.LOSS else self._compile_loss
                program = self._programs[role] = compile(role)
                program.start_countdown()
                self.table[role] = program.address

    def compile_hot(self) -> None:
        """Ask for machine code for each program whose countdown has ended."""
        with self._compiling:
            for program in self._programs.values():
                program.count_down(0)

    def _program(
        self, outputs: list[tuple[Place, Node]], sites: dict[str, int] | None = None
    ) -> Program:
        inputs: dict[str, Place] = {n: (Frame.ROW, i) for i, n in enumerate(self.method.row)}
        inputs |= {name: (Frame.SOURCE, i) for i, name in enumerate(self.shared)}
        inputs |= {name: (Region.SOURCE, i) for i, name in enumerate(self.columns)}
        inputs |= {self.wide: (Region.SOURCE, self.places[self.wide])} if self.wide else {}
        return Program(outputs, inputs, self.method.model.table_data, self.shared_bytes, sites)

    def _compile_loss(self, role: int) -> Program:
        """It repeats the draws of the program that serves the role, which may be a variant's."""
        address = self.table[role - Role.LOSS]
        own, repeated = next(each for each in self._programs.items() if each[1].address == address)
        places = [(Frame.OUT, stepping.INVALID), (Frame.OUT, stepping.INVALID_LINE)]
        try:
            loss = self.method.graphs(own).loss()
            return self._program(list(zip(places, loss, strict=True)), repeated.sites)
        except ConfigError:
            # No reading is refused because its warning would need too large a program.
            return self._program([(place, ZERO) for place in places])

    def _compile(self, role: int) -> Program:
        graphs = self.method.graphs(role)
        places: list[tuple[Place, str]] = [
            ((Frame.TARGET, i), n) for i, n in enumerate(self.shared)
        ]
        places += [((Region.TARGET, i), name) for i, name in enumerate(self.columns)]
        places += [((Region.TARGET, self.places[self.wide]), self.wide)] if self.wide else []
        outputs = [(place, graphs.cloud[name]) for place, name in places]
        outputs += [((Region.TARGET, i), n) for i, n in enumerate(graphs.choice, len(self.columns))]
        for key, node in graphs.record.items():
            outputs.append(((Frame.OUT, self.record.setdefault(key, len(self.record))), node))
        return self._program(outputs)
