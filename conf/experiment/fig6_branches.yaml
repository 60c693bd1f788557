# @package _global_
# Figure 6's data, fitted in upde's own way: W and V from the stable state at kappa = 4 and one more.
defaults: [{override /V: mlp}]
truth: {W: {name: mm, n: 2, d: 1.5}, V: {name: plateau, a: 2, n: 1.5}, kappa: 5}
V: {periodic: false}
objective: fp
kappa: known
cases:
  k4.02: {data: {kappa: [4, 4.02], heights: [2.31, 2.32]}}
  k4.1: {data: {kappa: [4, 4.1], heights: [2.31, 2.36]}}
  k4.5: {data: {kappa: [4, 4.5], heights: [2.31, 2.56]}}
  k5: {data: {kappa: [4, 5], heights: [2.31, 2.79]}}
  k6: {data: {kappa: [4, 6], heights: [2.31, 3.20]}}
  other: {data: {kappa: [4, 4], heights: [2.31, 2.84]}}
