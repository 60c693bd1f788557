"""What a fit says about individuals: their pair potential, and whether the model explains them."""
