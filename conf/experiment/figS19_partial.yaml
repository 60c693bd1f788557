# @package _global_
# Figure S19: W and V from one or two of Figure 5's states, with kappa known.
defaults: [fig5_joint, paper/joint, _self_]
kappa: 5
data: {heights: [2.79, 3.27, 1.32]}
cases:
  p1: {data: {use: [1]}}
  p2: {data: {use: [2]}}
  p3: {data: {use: [3]}}
  p12: {data: {use: [1, 2]}}
  p13: {data: {use: [1, 3]}}
  p23: {data: {use: [2, 3]}}
