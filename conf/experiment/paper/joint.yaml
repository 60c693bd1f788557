# @package _global_
# The paper's method for W and V. Its network for V is a function of x itself, and so need not be periodic.
defaults: [/experiment/paper/kernel, _self_]
V: {name: mlp, width: 4, depth: 2, nonnegative: true, periodic: false}
