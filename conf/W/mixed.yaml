# −1 for |x| ≤ cut, then mm(3, 1.5). Parameter: cut = 0.25.
name: mixed
