# A small network for G(u). Options: width, depth, activation.
name: mlp
