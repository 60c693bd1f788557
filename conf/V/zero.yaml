# No potential.
name: zero
