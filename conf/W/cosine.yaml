# −cos(2πx/L).
name: cosine
