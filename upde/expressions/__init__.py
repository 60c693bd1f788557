"""Equations in text: from a mapping of expressions to programs that compute them on a grid."""
