# −exp(−|x|/a) + c exp(−|x|/r). Parameters: a = 0.5, r = 0.15, c = 0.7.
name: morse
