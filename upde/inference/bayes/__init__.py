"""The likelihood, the priors and the posterior, all over function values rather than weights."""
