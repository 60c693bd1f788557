# The paper's kind of network: three small layers with a nonnegative output, which W is the negative of.
name: mlp
width: 4
depth: 2
nonnegative: true
negated: true
