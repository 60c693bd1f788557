# @package _global_
# u_t = D (Δu + ∇·(u ∇(κ W∗u + V))), with unit mass.
equation: {name: aggregation}
kappa: auto
D: auto
