"""The systems that outputs send to. None knows of the log, of cursors or of retries."""
