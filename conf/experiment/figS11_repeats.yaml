# @package _global_
# Figures S11 and S12: Figure 3's medium noise, drawn twice more.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100, noise: 0.025}
cases:
  first: {data: {seed: 1}}
  second: {data: {seed: 2}}
variants:
  paper: {objective: fp, optimizer: {name: paper, patience: 2000}}
  likelihood: {objective: likelihood}
