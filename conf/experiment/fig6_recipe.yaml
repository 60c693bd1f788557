# @package _global_
# Figure 6's pairs with the paper's optimiser.
defaults: [fig6_branches, _self_, {override /optimizer: paper}]
optimizer: {adam_steps: 20000, lbfgs_steps: 2000}
ensemble: {starts: 16}
