"""The analyses, one module for each kind of job."""
