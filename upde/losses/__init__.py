"""The parts from which experiments are built: residuals, forward maps, and the data terms of individuals."""
