"""Residuals, and checks of a fit by them."""
