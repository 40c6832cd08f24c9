"""Predictions, draws and totals for new rows, and cross-validation."""
