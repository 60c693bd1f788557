# @package _global_
# u_t = ∇·(D(u) ∇u) + ∇·(m(u) ∇(κ W∗u + V)) + G(u) u, in the data's own units.
defaults:
  - override /W: zero
  - _self_

equation: {name: population}
