# −1 for |x| ≤ w. Parameter: w = 0.5.
name: tophat
