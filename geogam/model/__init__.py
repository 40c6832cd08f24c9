"""A fitted model: its state, its rows, and the posterior of its coefficients."""
