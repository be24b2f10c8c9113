"""Estimators that run around whole filters, or in place of one."""
