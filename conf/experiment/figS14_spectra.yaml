# @package _global_
# Figure S14: W from each of the seven even, non-uniform states alone.
defaults: [paper/kernel, _self_]
truth: {W: {name: mm, n: 3, d: 2}, kappa: 8}
kappa: 8
objective: fp
cases:
  state1: {data: {heights: [6.110]}}
  state2: {data: {heights: [2.104]}}
  state3: {data: {heights: [1.491]}}
  state4: {data: {heights: [1.566]}}
  state5: {data: {heights: [0.906]}}
  state6: {data: {heights: [0.719]}}
  state7: {data: {heights: [0.707]}}
