"""Every kind of analysis, by the name that `fit` and the jobs routes take."""

from smc_core.offline.kind import Kind

KINDS: dict[str, Kind] = {}
