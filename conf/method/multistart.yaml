# @package _global_
# Each start trains its own modules from its own random weights.
method: multistart
