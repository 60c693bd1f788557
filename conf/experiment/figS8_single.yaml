# @package _global_
# Figure S8: W from one exact profile.
defaults: [paper/kernel, _self_]
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
kappa: 8
objective: fp
cases:
  double: {data: {heights: [1.56]}}
  triple: {data: {heights: [0.89]}}
  bump: {data: {heights: [0.47]}}
