# D(u) = value × u^m. Parameters: value and m, by default learned.
name: power
