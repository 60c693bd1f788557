# @package _global_
# Figure S5: Figure 2 with the paper's optimiser, whose Adam steps no stopping rule cuts short.
defaults: [fig2_kernel, _self_, {override /optimizer: paper}]
