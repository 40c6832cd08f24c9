"""Models of correlated errors, and their estimation."""
