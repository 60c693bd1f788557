# −exp(−d x²) cos²(n x). Parameters: n = 3, d = 1.
name: mm
