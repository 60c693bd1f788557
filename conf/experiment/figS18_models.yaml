# @package _global_
# Figure S18: W, V and kappa of four more models.
defaults: [paper/joint, _self_]
objective: fp
cases:
  A: {truth: {W: {name: tri, w: 0.8}, V: {name: sink, w: 1.5}, kappa: 6}, W: {activation: relu}}
  B: {truth: {W: {name: tri, w: 0.8}, V: {name: wave, n: 1, d: 1}, kappa: 10}, W: {activation: relu}}
  C: {truth: {W: {name: mm, n: 1, d: 3}, V: {name: plateau, a: 2, n: 2}, kappa: 20}}
  D: {truth: {W: {name: tophat, w: 0.5}, V: {name: mount, m: 2, n: 2}, kappa: 20}, W: {activation: relu}}
