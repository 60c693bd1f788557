"""Each kind of data, prepared for a fit: what it adds to the unknowns, and the experiments that it gives."""
