"""How the unknown parameters are learned, one learner a module."""
