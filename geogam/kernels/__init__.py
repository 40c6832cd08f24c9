"""Correlation in space and in time, shared by smooth terms and by correlated errors."""
