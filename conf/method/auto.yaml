# @package _global_
# gp for a likelihood with a free function, and otherwise multistart.
method: auto
