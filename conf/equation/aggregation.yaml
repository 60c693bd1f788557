# @package _global_
# u_t = D (Δu + ∇·(u ∇(κ W∗u + V))), with unit mass.
defaults:
  - /W: mlp
  - /V: zero
  - _self_

equation: aggregation
kappa: learn
D: learn
