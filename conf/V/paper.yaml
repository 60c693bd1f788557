# The paper's kind of network: three small layers with a nonnegative output, as a function of x itself.
name: mlp
width: 4
depth: 2
nonnegative: true
periodic: false
