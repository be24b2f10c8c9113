"""Changing a stream that is in use: patching its config, retracting a reading, importing one."""
