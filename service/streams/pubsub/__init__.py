"""Telling subscribers what is appended to a log."""
