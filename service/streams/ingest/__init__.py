"""The one ingest path: requests queue on their stream, and are stored in write batches."""
