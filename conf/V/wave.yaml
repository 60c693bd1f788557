# −cos 2nx + cos(6nx)/d. Parameters: n = 1, d = 1.
name: wave
