# Recovery after photobleaching, of a molecule that diffuses while it is free and stands still while it is bound.
# The data need the column fluorescence, against the time since the bleach and the distance x from its centre.
# For a round spot, add grid.geometry=disc.
rates:
  free: D * laplace(free) - binding
  bound: binding
let:
  binding: k_on * free - k_off * bound
  unbleached: level * (1 - depth * exp(-(x / width)**2))
initial:
  free: unbleached * k_off / (k_on + k_off)
  bound: unbleached * k_on / (k_on + k_off)
observe:
  fluorescence: free + bound
learn:
  D: {positive: true}
  k_on: {positive: true}
  k_off: {positive: true}
  level: {positive: true}
  depth: {bounds: [0, 1]}
  width: {positive: true}
