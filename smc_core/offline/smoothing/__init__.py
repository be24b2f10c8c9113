"""The states at every step, given all the readings: their laws, draws and sums."""
