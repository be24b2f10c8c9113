"""Filters and learners, each a rewrite of the model's graph. `parts.py` says how they fit."""
