# @package _global_
# Figure 3: the paper's method and the likelihood, on the same noisy data. Also Figures S10 and S12.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100}
cases:
  low: {data: {noise: 0.01}}
  medium: {data: {noise: 0.025}}
  high: {data: {noise: 0.05}}
variants:
  paper: {objective: fp, optimizer: {name: paper, patience: 2000}}
  likelihood: {objective: likelihood}
