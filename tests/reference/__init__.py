"""Slow, obvious twins of the fast algorithms, in float64 NumPy."""
