# D(u) = value. Parameter: value, by default learned.
name: constant
