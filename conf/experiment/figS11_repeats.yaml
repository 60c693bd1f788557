# @package _global_
# Figures S11 and S12: Figure 3's medium noise, drawn twice more.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100, blur: 0, noise: 0.025}
kappa: 8
cases:
  first: {data: {seed: 1}}
  second: {data: {seed: 2}}
variants:
  paper:
    objective: fp
    W: {width: 4, depth: 2, nonnegative: true, negated: true}
    optimizer: {name: paper, adam_steps: 10000, lbfgs_steps: 0}
  likelihood: {objective: likelihood}
