"""The uncertainty in the smoothing parameters, and what it adds to that of the coefficients."""
