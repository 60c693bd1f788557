"""Profile likelihoods: hold one scalar at a series of values, and fit all other unknowns again at each."""
