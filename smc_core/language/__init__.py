"""The model language: text in, a checked `Model` out."""
