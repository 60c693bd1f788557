"""One function for each figure of the paper. It draws from run folders, and returns the claims that it measured."""
