# @package _global_
# Figure S2: four kernels as cosine series.
defaults: [{override /W: fourier}, {override /optimizer: paper}]
W: {modes: 20}
objective: fp
cases:
  A: {truth: {W: {name: exp}, kappa: 10}, kappa: 10}
  B: {truth: {W: {name: mixed, cut: 0.15}, kappa: 10}, kappa: 10}
  C: {truth: {W: {name: mm, n: 5, d: 0.5}, kappa: 20}, kappa: 20}
  D: {truth: {W: {name: mm, n: 3, d: 2}, kappa: 6}, kappa: 6}
