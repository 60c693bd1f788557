# A truncated Fourier series. Options: modes, monotone, range, radial.
name: fourier
