"""What a filter runs, for `motes check --program`: its compiled programs, under the model's names,
and a note on each part that is not such a program.
"""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from smc_core.engine.grid_programs import _VECTORS, GridPrograms
from smc_core.engine.programs import Programs
from smc_core.estimators.paced import adapts
from smc_core.filter import Filter
from smc_core.graph.assembler import Place
from smc_core.graph.disassembler import Names, disassemble
from smc_core.graph.nodes import Node
from smc_core.graph.program import Program
from smc_core.kernels.grid.layout import FIRST_STAGE, MOVE_STAGE
from smc_core.kernels.opcodes import Frame, Region
from smc_core.kernels.stepping import Phase, Role
from smc_core.language.model import previous
from smc_core.methods.feynman_kac import Key
from smc_core.methods.filters import grid

_CHANGE_POINTS = (
    "No compiled program runs. The change-point sampler is written in NumPy, in "
    "smc_core/estimators/change_points/, and takes only its prior from the model."
)
_REPLAY = (
    "`replay` runs around these programs, in NumPy. It sets the parameters itself, as points that "
    "each have a filter of their own, and renews them when too few count. To bring new points up "
    "to date it runs the same filter over the kept readings, without the estimates."
)
_IBIS = (
    "`ibis` runs around these programs, in NumPy. When too few particles count, it resamples them "
    "and moves their parameters by MCMC. For that it runs the same filter over the kept readings, "
    "compiled again without the estimates."
)
_GRID = (
    "The grid filter has a loop of its own, in smc_core/kernels/grid/, which places the nodes and "
    "sums over them. It calls these programs for the model's formulas, so `each` is each node. "
    "`.node` is on a scale where the state is unbounded. The first transition, and a second "
    "reading at one instant, have variants that are not shown."
)
_LEAPS = "All the steps to a reading are taken as one transition, in which `dt` is their number."
_MATRICES = (
    "The Kalman recursion runs on whole matrices, in smc_core/kernels/matrices/. `filter_step` "
    "calls it with the entries that are not constant, and `{}` holds the covariance's factor."
)
_CADENCE = (
    "The model reads `cadence`, which is a constant here. If the readings have date-times, the "
    "programs are compiled again for the cadence that their first gaps show."
)
_VARIANTS = (
    "A reading with a missing channel, and a second reading at one instant, have variants of the "
    "step that are not shown."
)


class _Entry(NamedTuple):
    title: str
    program: Program
    names: Names


def listing(filter: Filter) -> str:
    """The notes as comments, and then each program under a title that says when it runs."""
    compiled = filter._recipe.compiled
    entries: Iterable[_Entry]
    if filter._recipe.model.change_points:
        entries = ()
    elif isinstance(compiled, GridPrograms):
        entries = _grid_programs(compiled)
    else:
        entries = _engine_programs(compiled, resamples=filter.plan["particles"] > 1)
    parts = [
        textwrap.fill(note, 100, initial_indent="# ", subsequent_indent="# ")
        for note in _notes(filter)
    ]
    for title, program, names in entries:
        parts.append("\n".join([f"== {title}", *disassemble(program, names)]))
    return "\n\n".join(parts)


def _notes(filter: Filter) -> Iterator[str]:
    recipe = filter._recipe
    if recipe.model.change_points:
        yield _CHANGE_POINTS
        return
    if recipe.plan.replays:
        yield _REPLAY
    elif recipe.plan.learning == "ibis":
        yield _IBIS
    if adapts(recipe.model, filter._engine_config):
        yield _CADENCE
    if isinstance(recipe.compiled, GridPrograms):
        yield f"{_GRID} {_LEAPS}" if recipe.compiled.graphs.leaps else _GRID
        return
    if recipe.compiled.wide:
        yield _MATRICES.format(recipe.compiled.wide)
    yield _VARIANTS


def _numbered(kind: Region | Frame, names: Iterable[str], start: int = 0) -> dict[Place, str]:
    return {(kind, index): name for index, name in enumerate(names, start)}


def _record_names(record: dict[Key, int], levels: Sequence[float]) -> dict[Place, str]:
    """Such as `record.ess` and `record.state.x.sd`."""

    def name(key: Key) -> str:
        if len(key) == 1:
            return key[0]
        further = ["tail_probability"] if key[0] == "observed" else [f"q{p:g}" for p in levels]
        return f"{key[0]}.{key[1]}.{['mean', 'sd', *further][key[2]]}"

    return {(Frame.OUT, index): f"record.{name(key)}" for key, index in record.items()}


def _engine_programs(programs: Programs, resamples: bool) -> Iterator[_Entry]:
    method, config = programs.method, programs.method.config
    resampling = Role.RESAMPLE + (Phase.MOVE if config.moves else 0)
    roles = [
        (Role.START, True, "start: before any reading"),
        (Role.STEP + 2 * Phase.FIRST, True, "first step: the first reading, from `init`"),
        (Role.DRIFT, config.step, "drift: a transition with no reading at its end"),
        (Role.FIRST_STAGE, method.auxiliary, "first stage: a look at the coming reading"),
        (Role.STEP + 2 * Phase.MOVE, True, "step: a transition, and then a reading"),
        (
            resampling,
            resamples and config.ess_threshold > 0,
            "resample: before a step, if `@pending` is not 0",
        ),
    ]
    found = {title: _serving(programs, role) for role, is_used, title in roles if is_used}
    # Only now, since compiling a program may add to the record.
    names = _numbered(Frame.ROW, method.row) | _record_names(programs.record, config.quantiles)
    names |= _numbered(Region.TARGET, (".drawn_by", ".ancestor"), len(programs.columns))
    for name, index in programs.places.items():
        kind = Frame if name.startswith("@") else Region
        names |= {(kind.SOURCE, index): previous(name), (kind.TARGET, index): name}
    return (_Entry(title, program, names) for title, program in found.items())


def _serving(programs: Programs, role: int) -> Program:
    """The program that the loop runs in this role. For a long one that is a more general one."""
    if not programs.table[role]:
        programs.require(role)
    return next(
        each for each in programs._programs.values() if each.address == programs.table[role]
    )


def _grid_programs(programs: GridPrograms) -> Iterator[_Entry]:
    params, row = programs.model.params, _numbered(Frame.ROW, programs.row)
    at_nodes = row | _numbered(Frame.VECTORS, (*_VECTORS, *params))
    at_nodes[Region.SOURCE, 0] = grid.NODE

    def on_nodes(title: str, nodes: tuple[Node, ...], outputs: Sequence[str]) -> _Entry:
        return _Entry(
            title, programs._compiled[nodes], at_nodes | _numbered(Region.TARGET, outputs)
        )

    for index, law, reading in (
        (FIRST_STAGE, "init", "first reading"),
        (MOVE_STAGE, "transition", "reading"),
    ):
        stage = programs.graphs.stages[index]
        for number, part in enumerate(stage.parts, 1):
            title = law if len(stage.parts) == 1 else f"{law}, part {number}"
            extent = (part.log_share, part.centre, part.scale, part.reach)
            shape = "where its mass lies" if part.log_density is not None else "its mean and sd"
            yield on_nodes(
                f"{title}: {shape}", extent, (".log_share", ".centre", ".scale", ".reach")
            )
            if part.log_density is not None:
                yield on_nodes(f"{title}: its density", (part.log_density,), [".log_density"])
        parts = [f".log_part{number}" for number in range(1, len(stage.likelihoods))]
        title = f"{reading}: its likelihood at each node"
        yield on_nodes(title, stage.likelihoods, [".log_likelihood", *parts])
    cells = row | _numbered(Region.SOURCE, (grid.NODE, grid.LOG_MASS, grid.LOG_WEIGHT, *params))
    cells |= _record_names(programs.record, programs.levels)
    yield _Entry("prediction: over the nodes before a reading", programs._predictions[True], cells)
    yield _Entry("estimate: over the nodes after it", programs._estimates[True], cells)
