# @package _global_
# Figure S9: four more kernels.
defaults: [paper/kernel, _self_]
objective: fp
cases:
  A: {truth: {W: {name: tri, w: 0.6}, kappa: 10}, kappa: 10, W: {activation: relu}}
  B: {truth: {W: {name: tophat, w: 0.5}, kappa: 10}, kappa: 10, W: {activation: relu}}
  C: {truth: {W: {name: mm, n: 5, d: 2}, kappa: 10}, kappa: 10}
  D: {truth: {W: {name: mixed, cut: 0.25}, kappa: 10}, kappa: 10, W: {activation: mixed}}
