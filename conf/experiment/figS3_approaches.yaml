# @package _global_
# Figure S3: each loss with each approximator, all of 33 weights, and the likelihood beside them.
defaults: [{override /optimizer: paper}]
cases:
  A:
    truth: &smooth {W: {name: mm, n: 3, d: 0.5}, kappa: 16}
    kappa: 16
    data: {heights: &four [0.32, 2.58, 1.66, 0.63]}
  B:
    truth: &tophat {W: {name: tophat, w: 0.4}, kappa: 12}
    kappa: 12
  C:
    truth: *smooth
    kappa: 16
    data: {heights: *four, points: 100, noise: 0.025}
    optimizer: &short {adam_steps: 10000, lbfgs_steps: 0}
  D:
    truth: *tophat
    kappa: 12
    data: {points: 100, noise: 0.025}
    optimizer: *short
variants:
  fp_mlp: {objective: fp, W: &network {width: 4, depth: 2, nonnegative: true, negated: true}}
  fp_fourier: {objective: fp, W: &series {name: fourier, modes: 32}}
  pde_mlp: {objective: pde, W: *network}
  pde_fourier: {objective: pde, W: *series}
  likelihood: {objective: likelihood, optimizer: {name: lm}}
