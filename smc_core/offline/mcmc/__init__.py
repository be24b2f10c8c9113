"""Markov chains over the parameters: their proposals, their running and their diagnostics."""
