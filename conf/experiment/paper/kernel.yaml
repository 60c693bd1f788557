# @package _global_
# The paper's method for W: its optimiser, and three small layers whose nonnegative output W is the negative of.
W: {width: 4, depth: 2, nonnegative: true, negated: true}
optimizer: {name: paper}
