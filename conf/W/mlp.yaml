# A small network. Options: width, depth, activation, nonnegative, monotone, range, radial.
name: mlp
