# @package _global_
# Figure 5's data, fitted in upde's own way: W, V and kappa from three exact steady states. V jumps at the seam.
defaults: [{override /V: mlp}]
truth: {W: {name: mm, n: 2, d: 1.5}, V: {name: plateau, a: 2, n: 1.5}, kappa: 5}
V: {periodic: false}
objective: fp
