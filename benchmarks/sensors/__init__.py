"""Benchmarks of the sensor models and the alarms, in process."""
