# Levenberg–Marquardt. Options: steps, tolerance.
name: lm
