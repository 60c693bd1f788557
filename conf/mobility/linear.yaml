# m(u) = u.
name: linear
