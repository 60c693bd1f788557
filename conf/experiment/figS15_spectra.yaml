# @package _global_
# Figure S15: a triangular kernel from each of the states with one to five peaks alone.
defaults: [paper/kernel, _self_]
truth: {W: {name: tri, w: 0.4}, kappa: 19}
data: {points: 256}
W: {activation: relu}
kappa: 19
objective: fp
cases:
  state1: {data: {heights: [29.7], points: 768}, grid: {points: 768}}
  state2: {data: {heights: [7.42]}}
  state3: {data: {heights: [3.30]}}
  state4: {data: {heights: [1.85]}}
  state5: {data: {heights: [1.01]}}
