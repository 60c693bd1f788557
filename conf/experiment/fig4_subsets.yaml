# @package _global_
# Figures 4 and S16: all of Figure 3's low-noise profiles, each three of them, and each alone.
truth: {W: {name: mm, n: 3, d: 1}, kappa: 8}
data: {heights: [0.32, 1.56, 0.89, 0.47], points: 100, blur: 0, noise: 0.01}
kappa: 8
cases:
  p1234: {data: {use: [1, 2, 3, 4]}}
  p123: {data: {use: [1, 2, 3]}}
  p124: {data: {use: [1, 2, 4]}}
  p134: {data: {use: [1, 3, 4]}}
  p234: {data: {use: [2, 3, 4]}}
  p1: {data: {use: [1]}}
  p2: {data: {use: [2]}}
  p3: {data: {use: [3]}}
  p4: {data: {use: [4]}}
variants:
  paper:
    objective: fp
    W: {width: 4, depth: 2, nonnegative: true, negated: true}
    optimizer: {name: paper, adam_steps: 10000, lbfgs_steps: 0}
  likelihood: {objective: likelihood}
