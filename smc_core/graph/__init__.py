"""Expression graphs, their analysis, and their compilation for the interpreter."""
