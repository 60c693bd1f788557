# @package _global_
# Figure 2's data, fitted in upde's own way: W and kappa from four exact steady states.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47]}
objective: fp
