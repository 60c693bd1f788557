# No potential, unless one explains the data better.
name: auto
