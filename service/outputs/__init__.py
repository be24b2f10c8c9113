"""Outputs: alarms and estimates, read from the streams' logs and sent to other systems."""
