# @package _global_
# Figure S1: four kernels by the PDE residual.
defaults: [paper/kernel, _self_]
objective: pde
cases:
  A: {truth: {W: {name: tri, w: 0.6}, kappa: 10}, kappa: 10}
  B: {truth: {W: {name: tophat, w: 0.5}, kappa: 6}, kappa: 6}
  C: {truth: {W: {name: mm, n: 5, d: 2}, kappa: 10}, kappa: 10}
  D: {truth: {W: {name: mixed, cut: 0.25}, kappa: 20}, kappa: 20, data: {points: 256}}
