"""A fit in sentences for people."""
