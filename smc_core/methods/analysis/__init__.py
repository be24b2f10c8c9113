"""What can be read off a model's graph before any reading: which methods it allows."""
