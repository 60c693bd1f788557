# @package _global_
# Figure 3: the paper's method and the likelihood, on the same noisy data. Also Figures S10 and S12.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100, blur: 0}
kappa: 8
cases:
  low: {data: {noise: 0.01}}
  medium: {data: {noise: 0.025}}
  high: {data: {noise: 0.05}}
variants:
  paper:
    objective: fp
    W: {width: 4, depth: 2, nonnegative: true, negated: true}
    optimizer: {name: paper, adam_steps: 10000, lbfgs_steps: 0}
  likelihood: {objective: likelihood}
