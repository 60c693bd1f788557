# @package _global_
# Figure 2: W from the paper's four exact steady states. Also Figures S4, S6 and S7.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47]}
objective: fp
