"""A file's times: their columns, spelling and zone, and their order."""
