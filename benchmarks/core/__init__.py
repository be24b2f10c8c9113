"""Benchmarks of the filters, learners and analyses, in process."""
