"""Data terms of individuals, which move by dX = −D ∇(Σ U + V) dt + √(2D) dB with the pair potential U = κW/N."""
