"""Each learner's description by its name, in the order of `config.LearnerName`."""

from importlib import import_module
from typing import get_args

from smc_core.config import LearnerName
from smc_core.methods.learners.method import LearningMethod

#: No config can ask for `fixed`: a plan has it once fitted values have been adopted.
LEARNING_METHODS: dict[str, LearningMethod] = {
    name: import_module(f"smc_core.methods.learners.{name}").METHOD
    for name in (*get_args(LearnerName), "fixed")
}
