"""Filters and learners, each a rewrite of the model's graph. `interface.py` says how they fit."""
