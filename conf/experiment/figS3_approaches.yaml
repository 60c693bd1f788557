# @package _global_
# Figure S3: each loss with each approximator, all of 31 weights, and the likelihood beside them.
ensemble: {starts: 16}
cases:
  A:
    truth: &smooth {W: {name: mm, n: 3, d: 0.5}, kappa: 16}
    data: {heights: &four [0.32, 2.58, 1.66, 0.63]}
  B:
    truth: &tophat {W: {name: tophat, w: 0.4}, kappa: 12}
  C:
    truth: *smooth
    data: {heights: *four, points: 100, noise: 0.025}
    optimizer: &early {name: paper, patience: 2000}
  D:
    truth: *tophat
    data: {points: 100, noise: 0.025}
    optimizer: *early
variants:
  fp_mlp: {objective: fp, W: {name: mlp, width: 10}}
  fp_fourier: {objective: fp, W: {name: fourier, modes: 30}}
  pde_mlp: {objective: pde, W: {name: mlp, width: 10}}
  pde_fourier: {objective: pde, W: {name: fourier, modes: 30}}
  likelihood: {objective: likelihood, W: {name: mlp, width: 10}, optimizer: {name: lm}}
