# −cos(4 tanh(wx) / (π tanh(wπ/2))). Parameter: w = 1.5.
name: sink
