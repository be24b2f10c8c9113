"""The client of a motes service."""
