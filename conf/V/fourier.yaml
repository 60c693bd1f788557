# A truncated Fourier series. Options: modes, periodic.
name: fourier
