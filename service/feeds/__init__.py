"""Sensor feeds: each turns messages into observations for the one ingest path."""
