"""Put a mover and learners together into the graphs of the engine's programs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from smc_core.config import Config
from smc_core.distributions import draw
from smc_core.graph import collective
from smc_core.graph.collective import COUNT
from smc_core.graph.functions import equal, in_any_order, log, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, constant, substitute, symbol
from smc_core.kernels.stepping import IMPOSSIBLE, Role
from smc_core.language.model import Model
from smc_core.methods import invalid, memories, summaries
from smc_core.methods.filters.auxiliary import first_stage_weight
from smc_core.methods.filters.resample_move import ResampleMove, parent
from smc_core.methods.interface import (
    BELIEVED,
    COLLAPSE_SCORE,
    LOG_TOTAL,
    LOG_WEIGHT,
    NOT_CONVERGED,
    STEPS,
    WEIGHT,
    Belief,
    Cloud,
    Learner,
    Move,
    Mover,
    Phase,
    Present,
    common,
    effective_sample_size,
)

PENDING, LOGLIK = "@pending", "@loglik"
_FIRST_STAGE, _RESAMPLED, _RESAMPLING_ROLE = ".foresight", "@resampled", "@renewal"

#: A number of the record, such as ("ess",) or ("state", "x", 0).
Key = tuple[str] | tuple[str, str, int]


@dataclass
class Graphs:
    """One program: the cloud after it, and what it adds to the reading's record."""

    cloud: Cloud
    record: dict[Key, Node] = field(default_factory=dict)
    #: Of a resampling, the weights that it draws by and the ancestors.
    choice: tuple[Node, ...] = ()
    #: Makes the graphs of `invalid.loss` for its move. Few filters ever need them.
    loss: Callable[[], tuple[Node, Node]] = lambda: (ZERO, ZERO)


@dataclass
class FeynmanKac:
    """A filter as a Feynman-Kac model (Del Moral 2004): a move M_t and a weight G_t.

    A particle z holds states, parameters and whatever else the mover and the learners keep. With N
    particles, normalised weights W and the reading y_t, one step is, for each particle i:

        move:    z_t^i ~ M_t(z_{t-1}^i, .)
        weight:  w_t^i = W_{t-1}^i G_t(z_{t-1}^i, z_t^i),    W_t^i = w_t^i / sum_j w_t^j
        log p(y_t | y_1, ..., y_{t-1}) is estimated by log sum_i w_t^i

    M_t is, in order, each learner's `diffuse`, one learner's `propose` if any has one, the mover's
    `move`, and each learner's `learn`. log G_t is the sum of the proposal's and the move's
    `log_weight`. For a mover that draws states x from q, under transition f and observation law g,

        G_t = g(y_t | x_t) f(x_t | x_{t-1}) / q(x_t | x_{t-1}, y_t).

    If then ESS < `ess_threshold` * N, the next step starts by resampling: ancestors are drawn in
    proportion to W, the weights become 1 / N, `moves` sweeps are made, and each learner
    `rejuvenate`s. With `auxiliary`, the test and the draw use W^i eta^i instead, where eta is the
    first-stage weight for the coming reading, and a copy of particle a has weight 1 / (N eta^a).

    With `summarises` off, a record has the likelihood and the ESS but no estimates or predictions.
    """

    model: Model
    config: Config
    mover: Mover
    learners: Sequence[Learner] = ()
    auxiliary: bool = False
    summarises: bool = True

    def __post_init__(self) -> None:
        self.row = (BELIEVED, "t", "dt", *self.model.observations, *self.model.inputs)
        cloud: Cloud = {STEPS: ZERO, PENDING: ZERO, LOGLIK: ZERO, **_equal_weights()}
        for name, prior in self.model.params.items():
            cloud[name] = draw(prior.map(lambda node: substitute(node, cloud)), name)
        cloud |= self.mover.start() | memories.start(self.model)
        #: The entries that a snapshot may lack.
        self.optional: set[str] = set()
        for learner in self.learners:
            cloud |= (entries := learner.start(cloud))
            self.optional.update(entries if learner.optional else ())
        # A learner that keeps one value for all particles takes the parameter's column away.
        cloud = {
            n: v for n, v in cloud.items() if not (n in self.model.params and common(n) in cloud)
        }
        self._moves = None
        if self.config.moves:
            kept = [name for name in cloud if name not in (LOG_WEIGHT, LOG_TOTAL, PENDING, LOGLIK)]
            self._moves = ResampleMove(self.config.moves, kept, self.row)
            cloud |= self._moves.start()
            self.optional |= set(map(parent, self.optional))
        if self.auxiliary:
            cloud |= {_FIRST_STAGE: ONE, _RESAMPLED: ZERO, _RESAMPLING_ROLE: ZERO}
        self.start = cloud

    @property
    def hyperparameters(self) -> list[str]:
        return [name for learner in self.learners for name in learner.hyperparameters]

    @property
    def keeps_lineage(self) -> bool:
        """Whether it resamples, and has estimates to tell the error of."""
        return self.summarises and self.config.ess_threshold > 0

    def graphs(self, role: int) -> Graphs:
        """The program for a `Role`, over the symbols of the cloud's entries and of `row`.

        START draws the parameters from their priors, DRIFT is a transition with no reading,
        FIRST_STAGE computes eta, RESAMPLE resamples, STEP moves and weighs, and KEEP copies.
        """
        if role == Role.START:
            return Graphs(self.start)
        cloud = {name: symbol(name) for name in self.start}
        if role == Role.KEEP:
            return Graphs(cloud)
        if role == Role.DRIFT:
            return self._drift(cloud)
        if role < Role.FIRST_STAGE:
            return self._resample(cloud, Phase(role - Role.RESAMPLE))
        if role < Role.STEP:
            return self._first_stage(cloud, self._present(missing=role > Role.FIRST_STAGE))
        phase, missing = divmod(role - Role.STEP, 2)
        return self._step(cloud, Phase(phase), self._present(bool(missing)))

    def _present(self, missing: bool) -> Present:
        return {
            name: equal(symbol(name), symbol(name)) * symbol(BELIEVED) if missing else ONE
            for name in self.model.observations
        }

    def _diffused(self, cloud: Cloud, phase: Phase) -> Cloud:
        for learner in self.learners if phase == Phase.MOVE else ():
            cloud = cloud | learner.diffuse(cloud)
        return cloud

    def _move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        """The mover's move, after any learner's proposal."""

        def after(proposal: Move) -> Move:
            move = self.mover.move(cloud | proposal.cloud, phase, present)
            weight = move.log_weight + proposal.log_weight
            return replace(move, cloud=move.cloud | proposal.cloud, log_weight=weight)

        for learner in self.learners:
            full, fixed_scales = (
                learner.propose(cloud, present, scales) for scales in (True, False)
            )
            if full and fixed_scales:
                # A scale drawn in view of a reading fits it however absurd it is. So whether the
                # reading is impossible is judged with the scales left as they were.
                move = after(full)
                move.log_weight += log(
                    collective.largest(after(fixed_scales).log_weight) >= IMPOSSIBLE
                )
                return move
        return self.mover.move(cloud, phase, present)

    def _learned(self, old: Cloud, new: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        for learner in self.learners:
            new = new | learner.learn(old, new, move, phase, seen)
        return new

    def _resampling_role(self, phase: Phase) -> Node:
        return constant(Role.RESAMPLE + (phase if self._moves else 0))

    def _drift(self, cloud: Cloud) -> Graphs:
        unseen = dict.fromkeys(self.model.observations, ZERO)
        before = self._diffused(cloud, Phase.MOVE)
        move = self.mover.move(before, Phase.MOVE, unseen)
        after = before | move.cloud | {LOG_WEIGHT: before[LOG_WEIGHT] + move.log_weight}
        if self._moves:
            after |= self._moves.record(before | {BELIEVED: ZERO}, move.log_weight)
        if self.auxiliary:
            after[_RESAMPLING_ROLE] = self._resampling_role(Phase.MOVE)
        return Graphs(
            self._learned(before, after, move, Phase.MOVE, unseen),
            {("invalid",): invalid.alarm(move, move.log_weight)},
            loss=lambda: invalid.loss(self.mover, before, move, Phase.MOVE, unseen),
        )

    def _is_due(self, weights: Node) -> Node:
        threshold = self.config.ess_threshold
        return (effective_sample_size(weights) < threshold * COUNT) if threshold < 1 else COUNT > 1

    def _first_stage(self, cloud: Cloud, present: Present) -> Graphs:
        factor, witness = first_stage_weight(self.mover, cloud, present)
        due = self._is_due(cloud[WEIGHT] * factor)
        changed = {_FIRST_STAGE: factor, _RESAMPLED: due, PENDING: due * cloud[_RESAMPLING_ROLE]}
        # Predict now: after this resampling the particles depend on the reading.
        record = self._predictions(self._diffused(cloud, Phase.MOVE), Phase.MOVE)
        # Without a resampling, the step itself finds the particles that are invalid.
        dropped = Move({}, witness)
        record["invalid",] = where(due, invalid.alarm(dropped, witness), 0)
        return Graphs(
            cloud | changed,
            record,
            loss=lambda: invalid.loss(self.mover, cloud, dropped, Phase.MOVE, present),
        )

    def _resample(self, cloud: Cloud, phase: Phase) -> Graphs:
        first_stage = cloud[_FIRST_STAGE] if self.auxiliary else ONE
        weights = cloud[WEIGHT] * first_stage
        ancestors = collective.ancestors("", weights, self.config.resampling)
        after = {name: collective.gather(node, ancestors) for name, node in cloud.items()}
        after |= {PENDING: ZERO, **_equal_weights()}
        if self.auxiliary:
            after |= {WEIGHT: 1 / after[_FIRST_STAGE], LOG_WEIGHT: -log(after[_FIRST_STAGE])}
        if self._moves:
            present = self._present(missing=True)
            move = self._move(cloud, phase, present)
            again = self._learned(cloud, cloud | move.cloud, move, phase, present)
            again |= self.mover.shift_lags(again)
            changed = {name: node for name, node in again.items() if node is not cloud[name]}
            after |= self._moves.sweep(after, Move(changed, move.log_weight))
        for learner in self.learners:
            after |= learner.rejuvenate(cloud, after)
        return Graphs(after, choice=(weights, ancestors) if self.keeps_lineage else ())

    def _step(self, cloud: Cloud, phase: Phase, present: Present) -> Graphs:
        before = self._diffused(cloud, phase)
        if phase == Phase.FIRST:
            before = before | memories.start(self.model)
        move = self._move(before, phase, present)
        log_weights = in_any_order(before[LOG_WEIGHT] - before[LOG_TOTAL] + move.log_weight)
        peak = collective.largest(log_weights)
        weights = collective.scaled_weight(log_weights, peak)
        increment = peak + log(collective.dot(weights))
        # With no channel read, the likelihood changes only by the weight of invalid particles.
        counts = (total(present.values()) > 0) + (increment < -1e-9) * symbol(BELIEVED)
        added = where(counts, increment, 0)
        after = before | move.cloud | {STEPS: cloud[STEPS] + 1, LOGLIK: cloud[LOGLIK] + added}
        after |= {LOG_WEIGHT: log_weights, LOG_TOTAL: increment, WEIGHT: weights}
        if self._moves:
            after |= self._moves.record(before, move.log_weight)
        after = self._learned(before, after, move, phase, present)
        after |= self.mover.shift_lags(after)
        after |= memories.update(self.model, before, present)

        after_first_stage = self.auxiliary and phase == Phase.MOVE
        if self.auxiliary:
            resampled = cloud[_RESAMPLED] if after_first_stage else ZERO
            after[_RESAMPLING_ROLE] = self._resampling_role(phase)
        else:
            resampled = self._is_due(weights)
            after[PENDING] = resampled * self._resampling_role(phase)
        record: dict[Key, Node] = {
            ("increment",): increment,
            ("invalid",): invalid.alarm(move, log_weights),
            ("added",): added,
            ("loglik",): after[LOGLIK],
            ("ess",): effective_sample_size(weights),
            ("resampled",): resampled,
            ("collapse_score",): after.get(COLLAPSE_SCORE, ZERO),
        }
        record |= {("not_converged",): after[NOT_CONVERGED]} if NOT_CONVERGED in after else {}
        for learner in self.learners:
            record |= {(name,): sign for name, sign in learner.signs(after).items()}
        record |= {} if after_first_stage else self._predictions(before, phase)
        return Graphs(
            after,
            record | self._summaries(after),
            loss=lambda: invalid.loss(self.mover, before, move, phase, present),
        )

    def _predictions(self, cloud: Cloud, phase: Phase) -> dict[Key, Node]:
        record: dict[Key, Node] = {}
        for name, law in self.mover.predict(cloud, phase).items() if self.summarises else ():
            reading = symbol(name) if self.config.tail_probability else None
            alone = law
            if not self.mover.predicts_marginals:
                alone = [(chance, self.model.marginal(name, part)) for chance, part in law]
            record |= _keyed("observed", name, summaries.predict(cloud[WEIGHT], alone, reading))
        return record

    def _summaries(self, cloud: Cloud) -> dict[Key, Node]:
        if not self.summarises:
            return {}
        model, weights = self.model, cloud[WEIGHT]
        groups = {
            "state": self.mover.beliefs(cloud) | memories.beliefs(model, cloud),
            "params": {n: each.belief(cloud, n) for each in self.learners for n in each.names},
        }
        groups["params"] = {name: groups["params"][name] for name in model.params}
        groups["params"] |= {name: Belief(cloud[name]) for name in self.hyperparameters}
        groups["smoothed"] = self.mover.smoothed(cloud)
        record: dict[Key, Node] = {}
        for group, beliefs in groups.items():
            for name, belief in beliefs.items():
                numbers = summaries.summarise(
                    weights, belief, self.config.quantiles, name in model.angles
                )
                if name in model.reports:
                    numbers = summaries.only_if_defined(weights, belief, numbers)
                record |= _keyed(group, name, numbers)
        return record


def _keyed(group: str, name: str, numbers: list[Node]) -> dict[Key, Node]:
    return {(group, name, position): number for position, number in enumerate(numbers)}


def _equal_weights() -> Cloud:
    return {LOG_WEIGHT: ZERO, WEIGHT: ONE, LOG_TOTAL: log(COUNT)}
