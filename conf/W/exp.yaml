# exp(−L/2) − exp(−|x|).
name: exp
