"""Compile a program that has run for long to machine code, which gives the interpreter's digits.

The interpreter passes over a tile once for each instruction, and plain arithmetic then spends most
of its time on loads and stores. Here a chain of such instructions, with the sums that follow it,
becomes one loop whose values stay in the processor's registers.

The rest is handed back to the interpreter: draws, exponentials and the like are long enough to
keep the processor busy as they are, and ran no faster within a chain.
"""
