"""Sequential Monte Carlo on models written as text."""
