# tanh(a sin 2nx). Parameters: a = 2, n = 1.5.
name: plateau
