"""Importance sampling from the prior: parameters are drawn once, and only ever reweighted.

It applies to any prior, and `auto` uses it for discrete parameters, which cannot be jittered. Each
resampling leaves fewer distinct draws. The base `Learner`, whose hooks do nothing, is this method.
"""

from smc_core.methods.interface import Learner
from smc_core.methods.learners.method import LearningMethod

METHOD = LearningMethod(
    reason="The particles draw {} once from the prior, and only reweight the draws.",
    build=lambda assembly, names: Learner(names),
    allows_block=True,
    takes_draws=True,
    degrades_by="single_draw",
)
