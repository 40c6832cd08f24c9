"""Dense and sparse Cholesky factors, and traces with their inverses; no statistics."""
