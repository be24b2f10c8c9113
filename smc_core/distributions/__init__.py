"""The distributions of the model language, as expression graphs."""
