"""The `replay` learner: importance sampling over noise-free filters. See `estimator.py` first."""
