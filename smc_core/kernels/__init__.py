"""Compiled code: the interpreter, random numbers, vector maths and resampling."""
