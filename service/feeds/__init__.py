"""Sensor feeds: each turns messages into observations for the one ingest path.

Nothing is imported here, so that the server's settings can read `config` alone.
"""
