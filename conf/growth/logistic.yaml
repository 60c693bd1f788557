# G(u) = rate × (1 − u / capacity). Parameters: rate and capacity, by default learned.
name: logistic
