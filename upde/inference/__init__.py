"""Fit a model to observations, and say how far to trust the result."""
