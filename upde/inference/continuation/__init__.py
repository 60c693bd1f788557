"""Penalty continuation, which leads from smoothed data to exact states near them. Both methods begin with it."""
