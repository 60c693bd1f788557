"""Experiments, each of which gives the likelihood of some data, and the problem that is their sum."""
