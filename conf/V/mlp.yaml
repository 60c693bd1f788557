# A small network. Options: width, depth, activation, nonnegative, periodic.
name: mlp
