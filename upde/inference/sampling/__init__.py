"""Markov chain Monte Carlo: draws from a problem's own posterior, to check or replace Laplace's approximation."""
