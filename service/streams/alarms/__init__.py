"""Alarms as the service announces them: what each change does to them, and `silent`."""
