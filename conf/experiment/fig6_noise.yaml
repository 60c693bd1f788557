# @package _global_
# Figure 6's pairs with noise, by the Gaussian process.
defaults: [fig6_branches, _self_]
data: {blur: 0}
objective: likelihood
ensemble: {starts: 10}
variants:
  s0.0001: {data: {noise: 0.0001}}
  s0.001: {data: {noise: 0.001}}
  s0.01: {data: {noise: 0.01}}
