# @package _global_
# Figures 2 and S4 to S7, by the paper's method: its network, its optimiser and a known kappa.
defaults: [fig2_kernel, paper/kernel, _self_]
kappa: 8
ensemble: {starts: 50}
