# A small network for D(u). Options: width, depth, activation.
name: mlp
