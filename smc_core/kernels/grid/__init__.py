"""The grid filter's compiled loop: quadrature over one continuous state.

Sixteen filters run side by side, one in each lane of a vector, each with its own parameters and
its own nodes. The model's formulas are programs for the interpreter; `methods/filters/grid.py`
writes them, and states the recursion.
"""
