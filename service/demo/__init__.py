"""Simulated live streams, for `motes serve --demo` and the dashboard's offer."""

from service.demo.runner import Demo

__all__ = ["Demo"]
