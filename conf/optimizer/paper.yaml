# Adam, then L-BFGS. Options: adam_steps, rate, lbfgs_steps, patience, tolerance.
name: paper
