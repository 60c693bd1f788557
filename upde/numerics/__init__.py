"""Batched solvers and optimisers on flat vectors. Nothing here knows about PDEs."""
