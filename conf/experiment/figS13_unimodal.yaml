# @package _global_
# Figure S13: a kernel that the paper recovers from exact data, but not from noisy ones.
truth: {W: {name: mm, n: 1, d: 3}, kappa: 30}
kappa: 30
cases:
  exact:
    objective: fp
    W: &network {width: 4, depth: 2, nonnegative: true, negated: true}
    optimizer: {name: paper}
  paper:
    data: &noisy {points: 100, noise: 0.025}
    objective: fp
    W: *network
    optimizer: {name: paper, adam_steps: 10000, lbfgs_steps: 0}
  likelihood: {data: *noisy, objective: likelihood}
