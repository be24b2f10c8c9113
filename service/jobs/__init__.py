"""Long analyses in worker processes. Empty, so that a worker need not import the server."""
