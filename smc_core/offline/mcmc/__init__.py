"""Markov chains over the parameters: their conditional draws, running and diagnostics."""
