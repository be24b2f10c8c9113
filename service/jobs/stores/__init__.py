"""Where jobs and their results are kept: one interface, on SQLite or JetStream."""
