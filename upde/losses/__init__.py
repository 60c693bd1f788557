"""Data terms: each compares the values of the unknowns with data, in a file of its own."""
