# A mixture that separates into two phases. mu is its chemical potential, and gamma the cost of an interface.
# Both are given times the mobility, which the data cannot tell from them.
rates:
  u: laplace(mu(u) - gamma * laplace(u))
learn:
  mu: {}
  gamma: {positive: true}
