# @package _global_
# Figure 3's data by the paper's method, trained for longer: 100,000 steps of Adam, and then L-BFGS.
defaults: [paper/kernel, _self_]
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100, blur: 0}
kappa: 8
objective: fp
optimizer: {adam_steps: 100000}
cases:
  low: {data: {noise: 0.01}}
  medium: {data: {noise: 0.025}}
  high: {data: {noise: 0.05}}
