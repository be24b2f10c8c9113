"""What every route shares: middleware, authentication, and reading and writing bodies."""
