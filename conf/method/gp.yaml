# @package _global_
# A Gaussian process for each free function. The ensemble is the mode and posterior draws.
method: gp
