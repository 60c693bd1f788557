"""`method=gp`: a Gaussian process for each free function. The ensemble is the mode and posterior draws."""
