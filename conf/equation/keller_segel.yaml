# Cells u that climb the gradient of a chemical c, which they make and which decays.
# The data need the columns u and c. If c was not measured, add equation.initial.c=0 equation.known.production=1.
rates:
  u: div(D * grad(u) - chi * u * grad(c))
  c: D_c * laplace(c) + production * u - decay * c
learn:
  D: {positive: true}
  chi: {}
  D_c: {positive: true}
  production: {positive: true}
  decay: {positive: true}
