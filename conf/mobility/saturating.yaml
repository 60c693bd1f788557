# m(u) = u (1 − u / capacity). Parameter: capacity, by default learned.
name: saturating
