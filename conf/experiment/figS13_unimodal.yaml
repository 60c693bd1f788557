# @package _global_
# Figure S13: a kernel that the paper recovers from exact data, but not from noisy ones.
truth: {W: {name: mm, n: 1, d: 3}, kappa: 30}
cases:
  exact: {objective: fp}
  paper: {data: {points: 100, noise: 0.025}, objective: fp, optimizer: {name: paper, patience: 2000}}
  likelihood: {data: {points: 100, noise: 0.025}, objective: likelihood}
