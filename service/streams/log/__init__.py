"""A stream's append-only log: its records, its head, and reading or copying its past."""
