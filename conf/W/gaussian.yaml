# −exp(−(x/w)²). Parameter: w = 0.5.
name: gaussian
